// The rows that may still move to one query, and from them the knapsack's threshold.
#pragma once

#include <algorithm>
#include <limits>
#include <tuple>
#include <vector>

#include "kernel.h"
#include "simd.h"

namespace optlik {

template <typename T>
struct Cut {
  T threshold, weight, cost, tied;
};

template <typename T>
class Selection {
  using V = Vector<T>;
  static constexpr T kInfinity = std::numeric_limits<T>::infinity();
  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  static constexpr int64_t kFirstTightening = 32;
  static constexpr int kBisections = 6;

 public:
  // Only distances under `limit` matter. It starts as NaN, which lets infinity pass too.
  T limit, squared_limit;
  int64_t size;
  std::vector<T> distances, weights;
  std::vector<int32_t> rows;
  bool weightless = false;  // Whether to keep rows of weight 0.
  // With more candidates than this, it gives up, takes no others, and has no answer.
  int64_t most_candidates = std::numeric_limits<int64_t>::max();
  bool gave_up;

  // Without `all_ties`, it keeps only as many rows at the threshold as prove it.
  void start(T budget, const T* row_weights, int32_t left_out, bool all_ties) {
    budget_ = budget, row_weights_ = row_weights, left_out_ = left_out, all_ties_ = all_ties;
    known_ = kInfinity;
    restart();
  }

  void restart() {
    limit = squared_limit = std::numeric_limits<T>::quiet_NaN();
    size = 0, stranded_ = 0, poisoned_ = gave_up = false, tighten_at_ = kFirstTightening;
    if (known_ < kInfinity) set_limit(known_);
    reserve();
  }

  // Keeps every row up to a threshold that is already known.
  void start_at(T threshold, const T* row_weights, int32_t left_out) {
    start(kInfinity, row_weights, left_out, true);
    known_ = threshold;
    restart();
  }

  // Takes the lanes of a block whose bits are set.
  OPTLIK_INLINE void offer(const T* block, const int32_t* slots, unsigned bits) {
    T *to_distances = distances.data(), *to_weights = weights.data();
    int32_t* to_rows = rows.data();
    int64_t count = size;
    for (; bits; bits &= bits - 1) {
      int lane = __builtin_ctz(bits);
      int32_t row = slots[lane];
      if (row < 0 || row == left_out_) continue;
      T distance = block[lane], weight = row_weights_[row];
      if (distance < kInfinity) {
        to_distances[count] = distance, to_weights[count] = weight, to_rows[count] = row;
        count += (weight > 0) | weightless;
      } else if (weight > 0) {
        stranded_ += weight, poisoned_ |= distance != distance;
      }
    }
    if ((size = count) >= tighten_at_) tighten();
  }

  // Bisects for a lower bound that still exceeds the budget, and drops the rows beyond it.
  __attribute__((noinline)) void tighten() {
    store(&distances[size], V{}), store(&weights[size], V{});
    V least = splat<V>(kInfinity), most{};
    for (int64_t i = 0; i < size; i += kLanes<T>) {
      V d = load<V>(&distances[i]);
      least = smaller(least, d > 0 ? d : least), most = larger(most, d);
    }
    T low = fold<T>(least, [](T a, T b) { return smaller(a, b); });
    T high = fold<T>(most, [](T a, T b) { return larger(a, b); });
    T surely_over = budget_ * (1 + kEpsilon * T(size / kLanes<T> + 64));
    if (cost_up_to(high) > surely_over) {
      for (int step = 0; step < kBisections; ++step) {
        Bits<T> from = load<Bits<T>>(&low), middle = from + (load<Bits<T>>(&high) - from) / 2;
        T probe = load<T>(&middle);
        bool over = cost_up_to(probe) > surely_over;
        low = over ? low : probe, high = over ? probe : high;
      }
      keep_up_to(high);
    }
    if (size > most_candidates) gave_up = true, size = 0, limit = squared_limit = 0;
    tighten_at_ = std::max(kFirstTightening, 2 * size);
    reserve();
  }

  // Quickselect on the cost. It leaves the candidates as they are.
  Cut<T> finish(std::vector<T>& scratch) const {
    if (int64_t(scratch.size()) < 2 * size) scratch.resize(2 * size);
    const T *from_distances = distances.data(), *from_weights = weights.data();
    T *to_distances = scratch.data(), *to_weights = scratch.data() + size;
    double weight = 0, cost = 0;
    Cut<T> cut{kInfinity, 0, 0, T(stranded_)};
    uint64_t random = 1;
    for (int64_t count = size; count > 0;) {
      random = random * 6364136223846793005u + 1442695040888963407u;
      T pivot = from_distances[((random >> 32) * uint64_t(count)) >> 32];
      Sums sums = sums_around(pivot, from_distances, from_weights, count);
      bool affordable = cost + sums.cost + sums.tied * pivot <= budget_;
      if (affordable) {
        weight += sums.weight + sums.tied, cost += sums.cost + sums.tied * pivot;
      } else {
        cut.threshold = pivot, cut.tied = T(sums.tied);
        if (cost + sums.cost <= budget_) {
          weight += sums.weight, cost += sums.cost;
          break;
        }
      }
      int64_t kept = 0;
      T side = affordable ? 1 : -1;
      for (int64_t i = 0; i < count; ++i) {
        T distance = from_distances[i];
        to_distances[kept] = distance, to_weights[kept] = from_weights[i];
        kept += side * distance > side * pivot;
      }
      from_distances = to_distances, from_weights = to_weights, count = kept;
    }
    cut.weight = T(weight);
    cut.cost = poisoned_ ? std::numeric_limits<T>::quiet_NaN() : T(cost);
    return cut;
  }

  // Keeps the `count` rows that give most, in that order, and among equals the nearest first.
  void rank(Cut<T> cut, int64_t count) {
    T share = cut.tied > 0 ? (budget_ - cut.cost) / cut.threshold / cut.tied : 0;
    std::vector<std::tuple<T, T, int32_t>> movers;
    for (int64_t i = 0; i < size; ++i) {
      T mass = distances[i] < cut.threshold ? weights[i] : weights[i] * share;
      if (distances[i] <= cut.threshold && mass > 0)
        movers.emplace_back(-mass, distances[i], rows[i]);
    }
    size = std::min<int64_t>(count, movers.size());
    std::partial_sort(movers.begin(), movers.begin() + size, movers.end());
    for (int64_t i = 0; i < size; ++i) std::tie(std::ignore, distances[i], rows[i]) = movers[i];
  }

  // Keeps the rows that move, nearest first, or none if they are more than `count`.
  void sort(Cut<T> cut, int64_t count) {
    std::vector<std::pair<T, int32_t>> movers;
    for (int64_t i = 0; i < size && int64_t(movers.size()) <= count; ++i) {
      if (distances[i] <= cut.threshold) movers.emplace_back(distances[i], rows[i]);
    }
    if (int64_t(movers.size()) > count) movers.clear();
    std::sort(movers.begin(), movers.end());
    size = movers.size();
    for (int64_t i = 0; i < size; ++i) std::tie(distances[i], rows[i]) = movers[i];
  }

  // Assigning `{}` would keep the capacity.
  void release() {
    distances = std::vector<T>(), weights = std::vector<T>(), rows = std::vector<int32_t>();
  }

 private:
  struct Sums {
    double weight = 0, cost = 0, tied = 0;
  };

  // Short runs are added in T and the runs in double, which stays accurate at any count.
  static Sums sums_around(T pivot, const T* distances, const T* weights, int64_t count) {
    Sums sums;
    int64_t i = 0;
    while (i + kLanes<T> <= count) {
      V weight{}, cost{}, tied{};
      for (int step = 0; step < 16 && i + kLanes<T> <= count; ++step, i += kLanes<T>) {
        V d = load<V>(distances + i), w = load<V>(weights + i), below = d < pivot ? w : V{};
        weight += below, cost = mul_add(below, d, cost), tied += d == pivot ? w : V{};
      }
      sums.weight += sum<T>(weight), sums.cost += sum<T>(cost), sums.tied += sum<T>(tied);
    }
    for (; i < count; ++i) {
      double below = weights[i] * T(distances[i] < pivot);
      sums.weight += below, sums.cost += below * distances[i];
      sums.tied += weights[i] * T(distances[i] == pivot);
    }
    return sums;
  }

  void set_limit(T bound) {
    // The smallest normal number, since the processor may read anything less as zero.
    constexpr T kLeast = std::numeric_limits<T>::min();
    limit = all_ties_ ? std::max(std::nextafter(bound, kInfinity), kLeast) : bound;
    squared_limit = limit * limit * (1 + 4 * kEpsilon) + kLeast;
  }

  void reserve() {
    if (int64_t(rows.size()) >= tighten_at_ + 2 * kBlock) return;
    int64_t capacity = tighten_at_ + 2 * kBlock;
    distances.resize(capacity), weights.resize(capacity), rows.resize(capacity);
  }

  T cost_up_to(T probe) const {
    V cost{};
    for (int64_t i = 0; i < size; i += kLanes<T>) {
      V d = load<V>(&distances[i]);
      cost = mul_add(d <= probe ? d : V{}, load<V>(&weights[i]), cost);
    }
    return sum<T>(cost);
  }

  void keep_up_to(T bound) {
    T *d = distances.data(), *w = weights.data();
    int32_t* r = rows.data();
    int64_t kept = 0;
    for (int64_t i = 0, count = size; i < count; ++i) {
      T distance = d[i];
      d[kept] = distance, w[kept] = w[i], r[kept] = r[i];
      kept += distance <= bound;
    }
    // An actual distance is a better bound, which rows tied at it no longer pass.
    store(d + kept, V{});
    V most{};
    for (int64_t i = 0; i < kept; i += kLanes<T>) most = larger(most, load<V>(d + i));
    size = kept;
    set_limit(fold<T>(most, [](T a, T b) { return larger(a, b); }));
  }

  T budget_, known_;
  const T* row_weights_;
  int32_t left_out_;
  bool all_ties_, poisoned_;
  double stranded_;  // The weight at an infinite distance.
  int64_t tighten_at_;
};

}  // namespace optlik
