// Solves a vector of knapsacks over one short class at once, with one query in each lane.
//
// Each row has a vector of distances. Nothing branches on a single lane.
#pragma once

#include <vector>

#include "layout.h"
#include "reservoir.h"

namespace optlik {

template <typename T>
void append_weighted_rows(const Problem<T>& problem, Span span, std::vector<int32_t>& rows) {
  for (int64_t slot = span.begin * kBlock; slot < span.end * kBlock; ++slot) {
    int32_t row = problem.layout.slots[slot];
    if (row >= 0 && problem.weights[row] > 0) rows.push_back(row);
  }
}

template <typename T>
class LaneKnapsacks {
  using V = Vector<T>;
  using Integers = Vector<Bits<T>>;
  // A pass keeps this many sets of three sums in registers, which hides their latency.
  static constexpr int kChains = kVectorRegisters / 8;

 public:
  // Takes up the rows of a class that have weight.
  void set_class(const Problem<T>& problem, Span span) {
    rows_.clear();
    weights_.clear();
    has_equal_weights_ = true;
    append_weighted_rows(problem, span, rows_);
    for (int32_t row : rows_) {
      weights_.push_back(problem.weights[row]);
      has_equal_weights_ &= weights_.back() == weights_.front();
    }
    size_ = int(rows_.size());
    weights_.resize(padded_size());
  }

  int size() const { return size_; }
  // An array of distances needs this many places.
  int padded_size() const { return int(round_up(size_, kChains)); }

  // Puts the row that each query leaves out at infinity.
  void hide(V* distances, Integers left_out) const {
    for (int i = 0; i < size_; ++i) {
      distances[i] = left_out == rows_[i] ? splat<V>(kInfinity<T>) : distances[i];
    }
  }

  // Finds the cuts from the few nearest rows alone, and returns false if those may not suffice.
  // It takes squared distances, of which only a hidden row's may be infinite, and none NaN.
  bool try_nearest_few(const V* squares, V budgets, Cut<V>& cut) const {
    if (!has_equal_weights_ || size_ == 0) return false;
    // No row costs less than the nearest. If `count` of those surely exceed the budget, then the
    // threshold is among the `count` nearest rows. Their sum is off by less than `count` eps.
    V least_cost = weights_[0] * root(least_of(squares));
    auto suffice = [&](int count) {
      V surely_spent = T(count) * (1 - count * kEpsilon<T>)*least_cost;
      return size_ <= count || all_lanes(surely_spent > budgets);
    };
    // Each row costs two instructions for each that is kept. Past 8, bisection is as quick.
    if (suffice(4)) {
      cut = cut_of_nearest<4>(squares, budgets);
    } else if (suffice(6)) {
      cut = cut_of_nearest<6>(squares, budgets);
    } else if (suffice(8)) {
      cut = cut_of_nearest<8>(squares, budgets);
    } else {
      return false;
    }
    return true;
  }

  // Finds the cuts by bisection. A row that cannot move is left at infinity.
  OPTLIK_NOINLINE Cut<V> bisect(V* distances, V budgets, Integers left_out) const {
    const V zero{};
    const V infinity = splat<V>(kInfinity<T>);
    V unreachable_weight{};
    V nan_or_zero{};
    for (int i = 0; i < size_; ++i) {
      V seen = left_out == rows_[i] ? zero : distances[i];
      unreachable_weight += seen < infinity ? zero : splat<V>(weights_[i]);
      nan_or_zero = seen != seen ? seen : nan_or_zero;
      distances[i] = smaller(distances[i], infinity);  // NaN becomes infinity.
    }
    std::fill(distances + size_, distances + padded_size(), infinity);

    // The threshold lies from `low` to `high`. Both are actual distances, and each step moves one
    // to another, so ties cost no steps. Where everything is affordable, both are infinity.
    budgets = budgets >= 0 ? budgets : infinity;
    Price whole = price(distances, splat<V>(std::numeric_limits<T>::max()));
    V low = whole.cost > budgets ? least_of(distances) : infinity;
    V high = whole.cost > budgets ? whole.previous : infinity;
    while (under(low, high)) {
      Price at_probe = price(distances, halfway_in_bits(low, high));
      V raised = at_probe.cost > budgets ? low : at_probe.next;
      V lowered = at_probe.cost > budgets ? at_probe.previous : high;
      auto is_open = low < high;
      low = is_open ? raised : low;
      high = is_open ? lowered : high;
    }

    Cut<V> cut{low, zero, nan_or_zero, low < infinity ? zero : unreachable_weight};
    for (int i = 0; i < size_; ++i) add_if_below(cut, distances[i], weights_[i]);
    return cut;
  }

  // Lists the rows that move to one lane's query, whose cut is written at `at`. It returns false
  // where the derivatives need exact distances: tied rows share theirs, and rows that do not fit in
  // the list are found again by comparing their distances with the threshold.
  OPTLIK_NOINLINE bool write_movers(const V* distances, int lane, T tie_margin, int64_t at,
                                    const Solution<T>& solution) const {
    T threshold = solution.threshold[at];
    if (!(threshold < kInfinity<T>) || std::isnan(solution.cost[at])) return false;
    int64_t length = solution.listing.length;
    int32_t* listed_rows = solution.rows + at * length;
    T* listed_distances = solution.distances + at * length;

    int32_t count = 0;
    int num_near_threshold = 0;
    T tied = 0;
    for (int i = 0; i < size_; ++i) {
      T distance = distances[i][lane];
      // Every row is written, and one that stays is overwritten. A branch would be mispredicted.
      if (count < length) {
        listed_rows[count] = rows_[i];
        listed_distances[count] = distance;
      }
      count += distance <= threshold;
      num_near_threshold += std::abs(distance - threshold) <= tie_margin * threshold;
      tied += weights_[i] * T(distance == threshold);
    }
    if (count > length || num_near_threshold > 1) return false;

    end_list(solution, at, count);
    solution.tied[at] = tied;
    return true;
  }

  // Sorts the distances, and lists the nearest rows for the first `num_lanes` queries. Their cuts
  // are written from `start` on, `stride` apart.
  OPTLIK_NOINLINE void write_nearest(V* distances, int num_lanes, int64_t start, int64_t stride,
                                     const Solution<T>& solution) {
    sorted_rows_.resize(size_);
    for (int i = 0; i < size_; ++i) {
      sorted_rows_[i] = distances[i] < kInfinity<T> ? Integers{} + rows_[i] : Integers{} + kNoRow;
    }
    sort_lanes(distances, sorted_rows_.data(), size_);

    int64_t length = solution.listing.length;
    int64_t num_listed = std::min<int64_t>(length, size_);
    for (int lane = 0; lane < num_lanes; ++lane) {
      int64_t at = start + lane * stride;
      int32_t* listed_rows = solution.rows + at * length;
      T* listed_distances = solution.distances + at * length;
      int32_t count = 0;
      for (int64_t place = 0; place < num_listed; ++place) {
        listed_rows[place] = int32_t(sorted_rows_[place][lane]);
        listed_distances[place] = distances[place][lane];
        count += listed_rows[place] >= 0;
      }
      end_list(solution, at, count);
    }
  }

 private:
  // The cost of the rows up to a probe, and the nearest distances on its two sides.
  struct Price {
    V cost;
    V previous;
    V next;
  };

  OPTLIK_INLINE V least_of(const V* values) const {
    // Two minima side by side hide the latency of each.
    V even = splat<V>(kInfinity<T>);
    V odd = size_ > 0 ? values[size_ - 1] : even;
    for (int i = 0; i + 1 < size_; i += 2) {
      even = smaller(values[i], even);
      odd = smaller(values[i + 1], odd);
    }
    return smaller(even, odd);
  }

  static OPTLIK_INLINE void add_if_below(Cut<V>& cut, V distances, T weight) {
    cut.weight += distances < cut.threshold ? splat<V>(weight) : V{};
    cut.cost = mul_add(distances < cut.threshold ? distances : V{}, splat<V>(weight), cut.cost);
  }

  // Keeps the nearest rows in order, by insertion, and applies the greedy rule to them.
  template <int kCount>
  OPTLIK_NOINLINE Cut<V> cut_of_nearest(const V* squares, V budgets) const {
    V nearest[kCount];
    std::fill_n(nearest, kCount, splat<V>(kInfinity<T>));
    for (int i = 0; i < size_; ++i) {
      V sinking = squares[i];
      OPTLIK_UNROLL
      for (V& kept : nearest) {
        V nearer = smaller(kept, sinking);
        sinking = larger(kept, sinking);
        kept = nearer;
      }
    }

    T weight = weights_[0];
    Cut<V> cut{splat<V>(kInfinity<T>), V{}, V{}, V{}};
    V cost{};
    OPTLIK_UNROLL
    for (V& distances : nearest) {
      distances = root(distances);
      cost = mul_add(distances, splat<V>(weight), cost);
      cut.threshold = cost > budgets ? smaller(distances, cut.threshold) : cut.threshold;
    }
    OPTLIK_UNROLL
    for (V distances : nearest) add_if_below(cut, distances, weight);
    return cut;
  }

  OPTLIK_INLINE Price price(const V* distances, V probe) const {
    const T* weights = weights_.data();
    const V infinity = splat<V>(kInfinity<T>);
    Price chains[kChains];
    OPTLIK_UNROLL
    for (Price& chain : chains) chain = {V{}, V{}, infinity};
    for (int i = 0; i < size_; i += kChains) {
      OPTLIK_UNROLL
      for (int j = 0; j < kChains; ++j) {
        V distance = distances[i + j];
        V within = distance <= probe ? distance : V{};
        V beyond = distance <= probe ? infinity : distance;
        chains[j].cost = mul_add(within, splat<V>(weights[i + j]), chains[j].cost);
        chains[j].previous = larger(within, chains[j].previous);
        chains[j].next = smaller(beyond, chains[j].next);
      }
    }
    Price total = chains[0];
    OPTLIK_UNROLL
    for (int j = 1; j < kChains; ++j) {
      total.cost += chains[j].cost;
      total.previous = larger(total.previous, chains[j].previous);
      total.next = smaller(total.next, chains[j].next);
    }
    return total;
  }

  // Sorts every lane at once, with the rows beside their distances. This is Batcher's merge
  // exchange (Knuth, volume 3, algorithm 5.2.2M), whose comparisons do not depend on the data.
  static void sort_lanes(V* distances, Integers* rows, int size) {
    auto exchange = [=](int first, int second) {
      V a = distances[first];
      V b = distances[second];
      Integers row_a = rows[first];
      Integers row_b = rows[second];
      auto swaps = b < a;
      distances[first] = swaps ? b : a;
      distances[second] = swaps ? a : b;
      rows[first] = swaps ? row_b : row_a;
      rows[second] = swaps ? row_a : row_b;
    };
    // Compares the places `i` and `i + gap`, for `i` in every other run from `offset` on.
    auto pass = [=](int run, int offset, int gap) {
      for (int start = offset; start + gap < size; start += 2 * run) {
        for (int i = start; i < std::min(start + run, size - gap); ++i) exchange(i, i + gap);
      }
    };
    int longest = 1;
    while (2 * longest < size) longest *= 2;
    for (int run = longest; run > 0; run /= 2) {
      pass(run, 0, run);
      for (int reach = longest; reach > run; reach /= 2) pass(run, run, reach - run);
    }
  }

  int size_ = 0;
  bool has_equal_weights_ = true;
  std::vector<int32_t> rows_;
  std::vector<T> weights_;
  std::vector<Integers> sorted_rows_;
};

}  // namespace optlik
