// The rows that may still move to one query, and from them the knapsack's threshold.
//
// More rows can only lower the threshold. So once the rows seen so far cost more than the budget,
// their threshold is a limit, and no farther row needs a place.
#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "kernel.h"
#include "layout.h"
#include "simd.h"

namespace optlik {

// Where the budget runs out, for one query or a vector of them. See `Solution`.
template <typename T>
struct Cut {
  T threshold;
  T weight;
  T cost;
  T tied;
};

// Records how many rows a solution's list at `at` counts, and pads the rest of it.
template <typename T>
void end_list(const Solution<T>& solution, int64_t at, int64_t count) {
  solution.counts[at] = int32_t(count);
  int64_t length = solution.listing.length;
  for (int64_t place = count; place < length; ++place) {
    solution.rows[at * length + place] = kNoRow;
    solution.distances[at * length + place] = kInfinity<T>;
  }
}

template <typename T>
class Reservoir {
  using V = Vector<T>;
  // The limit is first lowered at this many candidates, and then whenever they have doubled. Each
  // time takes this many steps of bisection. Both were timed on benchmarks/inference.py.
  static constexpr int64_t kFirstTightening = 32;
  static constexpr int kBisections = 6;
  // `finish` adds this many vectors in T, and those sums in double.
  static constexpr int kRunLength = 16;
  // The roundings of two sums of costs that do not grow with the count. See `tighten`.
  static constexpr int kFixedRoundings = 64;
  // A pass over the candidates takes this many vectors at once, so that no step waits for the last.
  static constexpr int kPassVectors = 4;
  static constexpr int kPassLanes = kPassVectors * kLanes<T>;

 public:
  // What one knapsack asks for.
  struct Request {
    T budget;
    const T* row_weights;
    int32_t left_out;
    bool keeps_all_ties;    // If not, it keeps only as many rows at the threshold as prove it.
    bool keeps_weightless;  // Whether rows of weight 0 are candidates too.
    // With more candidates than this, it gives up and has no answer.
    int64_t max_candidates = std::numeric_limits<int64_t>::max();
    T known_threshold = kInfinity<T>;
  };

  void start(const Request& request) {
    request_ = request;
    restart();
  }

  // Forgets every row that was offered.
  OPTLIK_NOINLINE void restart() {
    limit_ = kNaN<T>;
    squared_limit_ = kNaN<T>;
    if (request_.known_threshold < kInfinity<T>) set_limit(request_.known_threshold);
    size_ = 0;
    unreachable_weight_ = 0;
    has_nan_ = false;
    gave_up_ = false;
    make_room(kFirstTightening);
  }

  // Only distances under the limit matter. It starts as NaN, which lets infinity pass too.
  T limit() const { return limit_; }
  T squared_limit() const { return squared_limit_; }
  bool gave_up() const { return gave_up_; }
  int64_t size() const { return size_; }
  int64_t capacity() const { return int64_t(rows_.size()); }
  const int32_t* rows() const { return rows_.data(); }
  const T* distances() const { return distances_.data(); }

  // Takes those rows of a block whose distances are under the limit.
  OPTLIK_INLINE void offer(const T* block_distances, const int32_t* slots) {
    unsigned near = 0;
    OPTLIK_UNROLL
    for (int i = 0; i < kBlock; i += kLanes<T>) {
      near |= under(load<V>(block_distances + i), splat<V>(limit_)) << i;
    }
    if (near) take(block_distances, slots, near);
  }

  // Lowers the limit to a distance at which the cost surely exceeds the budget.
  OPTLIK_NOINLINE void tighten() {
    pad_with_zeros();

    // Costs are not negative, so a sum in which each passes n roundings is off by at most n eps / 2
    // of itself. Here n is at most size / lanes + 8: a lane's additions, the product, and 6 to
    // join. In `finish` it is kRunLength + 6. So a cost above this exceeds the budget there too.
    T roundings = T(size_ / kLanes<T> + kFixedRoundings);
    T surely_over = request_.budget * (1 + kEpsilon<T> * roundings);

    T high = largest_distance();
    if (cost_up_to(high) > surely_over) {
      T low = least_positive_distance();
      for (int step = 0; step < kBisections; ++step) {
        T probe = halfway_in_bits(low, high);
        bool is_over = cost_up_to(probe) > surely_over;
        low = is_over ? low : probe;
        high = is_over ? probe : high;
      }
      keep_up_to(high);
    }
    if (size_ > request_.max_candidates) give_up();
    make_room(std::max(kFirstTightening, 2 * size_));
  }

  // Finds the cut by quickselect on the cost. It leaves the candidates as they are.
  OPTLIK_NOINLINE Cut<T> finish(std::vector<T>& scratch) const {
    int64_t length = round_up(size_, kLanes<T>);
    if (int64_t(scratch.size()) < 2 * length) scratch.resize(2 * length);
    T* kept_distances = scratch.data();
    T* kept_weights = scratch.data() + length;
    const T* distances = distances_.data();
    const T* weights = weights_.data();

    Cut<T> cut{kInfinity<T>, 0, 0, T(unreachable_weight_)};
    double weight = 0;
    double cost = 0;
    uint64_t random = 1;
    for (int64_t count = size_; count > 0;) {
      T pivot = distances[draw_below(count, random)];
      Sums sums = sums_around(pivot, distances, weights, count);
      double cost_with_ties = cost + sums.cost + sums.tied * pivot;
      bool is_affordable = cost_with_ties <= request_.budget;
      if (is_affordable) {
        weight += sums.weight + sums.tied;
        cost = cost_with_ties;
      } else {
        cut.threshold = pivot;
        cut.tied = T(sums.tied);
        if (cost + sums.cost <= request_.budget) {  // The pivot is the threshold.
          weight += sums.weight;
          cost += sums.cost;
          break;
        }
      }

      // The threshold lies beyond an affordable pivot, and otherwise before it.
      T side = is_affordable ? 1 : -1;
      int64_t num_kept = 0;
      for (int64_t i = 0; i < count; i += kLanes<T>) {
        V signed_distances = side * load<V>(distances + i);
        unsigned kept = under(splat<V>(side * pivot), signed_distances) & first_lanes(count - i);
        compress<kLanes<T>>(distances + i, kept, kept_distances + num_kept);
        compress<kLanes<T>>(weights + i, kept, kept_weights + num_kept);
        num_kept += count_bits(kept);
      }
      distances = kept_distances;
      weights = kept_weights;
      count = num_kept;
    }
    cut.weight = T(weight);
    cut.cost = has_nan_ ? kNaN<T> : T(cost);
    return cut;
  }

  // Keeps the `count` rows that give most, in that order, and among equals the nearest first.
  void rank(Cut<T> cut, int64_t count) {
    T tied_share = cut.tied > 0 ? (request_.budget - cut.cost) / cut.threshold / cut.tied : 0;
    std::vector<Mover> movers;
    for (int64_t i = 0; i < size_; ++i) {
      T mass = distances_[i] < cut.threshold ? weights_[i] : weights_[i] * tied_share;
      if (distances_[i] > cut.threshold || !(mass > 0)) continue;
      movers.push_back({mass, distances_[i], rows_[i]});
    }
    keep_first(movers, count);
  }

  // Keeps the nearest `count` of the rows that move, in their order.
  void sort(Cut<T> cut, int64_t count) {
    std::vector<Mover> movers;
    for (int64_t i = 0; i < size_; ++i) {
      if (distances_[i] <= cut.threshold) movers.push_back({0, distances_[i], rows_[i]});
    }
    keep_first(movers, count);
  }

  // Frees the buffers. Clearing them would keep their capacity.
  void release() {
    distances_ = std::vector<T>();
    weights_ = std::vector<T>();
    rows_ = std::vector<int32_t>();
  }

 private:
  // The weight and the cost below a pivot, and the weight at it.
  struct Sums {
    double weight = 0;
    double cost = 0;
    double tied = 0;
  };

  struct Mover {
    T mass;
    T distance;
    int32_t row;

    bool operator<(const Mover& other) const {
      if (mass != other.mass) return mass > other.mass;
      if (distance != other.distance) return distance < other.distance;
      return row < other.row;
    }
  };

  // Appends the lanes of a block whose bits are set.
  OPTLIK_NOINLINE void take(const T* block_distances, const int32_t* slots, unsigned lanes) {
    // Copies, since the compiler has to assume that each store changes the members.
    T* distances = distances_.data();
    T* weights = weights_.data();
    int32_t* rows = rows_.data();
    Request request = request_;
    int64_t size = size_;
    for (; lanes; lanes = without_lowest_bit(lanes)) {
      int lane = lowest_bit(lanes);
      int32_t row = slots[lane];
      if (row < 0 || row == request.left_out) continue;
      T distance = block_distances[lane];
      T weight = request.row_weights[row];
      if (distance < kInfinity<T>) {
        distances[size] = distance;
        weights[size] = weight;
        rows[size] = row;
        size += (weight > 0) | request.keeps_weightless;
      } else if (weight > 0) {
        unreachable_weight_ += weight;
        has_nan_ |= std::isnan(distance);
      }
    }
    size_ = size;
    if (size_ >= tighten_at_) tighten();
  }

  // Returns a bit for each of the first `count` lanes, which may be all.
  static OPTLIK_INLINE unsigned first_lanes(int64_t count) {
    return (1u << std::min<int64_t>(count, kLanes<T>)) - 1;
  }

  // Draws an index by Knuth's 64-bit linear congruential generator, whose high bits are the best.
  static int64_t draw_below(int64_t count, uint64_t& state) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return int64_t(((state >> 32) * uint64_t(count)) >> 32);
  }

  // Adds short runs in T and the runs in double, which stays accurate at any count.
  static Sums sums_around(T pivot, const T* distances, const T* weights, int64_t count) {
    Sums sums;
    int64_t i = 0;
    while (i + kLanes<T> <= count) {
      V weight{};
      V cost{};
      V tied{};
      int64_t end = std::min<int64_t>(i + kRunLength * kLanes<T>, count);
      for (; i + kLanes<T> <= end; i += kLanes<T>) {
        V some_distances = load<V>(distances + i);
        V some_weights = load<V>(weights + i);
        V below = some_distances < pivot ? some_weights : V{};
        weight += below;
        cost = mul_add(below, some_distances, cost);
        tied += some_distances == pivot ? some_weights : V{};
      }
      sums.weight += sum_of_lanes<T>(weight);
      sums.cost += sum_of_lanes<T>(cost);
      sums.tied += sum_of_lanes<T>(tied);
    }
    // The products stand for branches, which would be mispredicted.
    for (; i < count; ++i) {
      double below = weights[i] * T(distances[i] < pivot);
      sums.weight += below;
      sums.cost += below * distances[i];
      sums.tied += weights[i] * T(distances[i] == pivot);
    }
    return sums;
  }

  // A pass reads beyond the candidates, where these zeros change nothing.
  void pad_with_zeros() {
    std::fill_n(&distances_[size_], kPassLanes, T(0));
    std::fill_n(&weights_[size_], kPassLanes, T(0));
  }

  // Runs `result = step(result, distances, weights)` over the candidates, in several interleaved
  // strands, and combines those by `join`.
  template <typename Step, typename Join>
  OPTLIK_INLINE V fold(T initial, Step step, Join join) const {
    V results[kPassVectors];
    OPTLIK_UNROLL
    for (int v = 0; v < kPassVectors; ++v) results[v] = splat<V>(initial);
    for (int64_t i = 0; i < size_; i += kPassLanes) {
      OPTLIK_UNROLL
      for (int v = 0; v < kPassVectors; ++v) {
        int64_t at = i + v * kLanes<T>;
        results[v] = step(results[v], load<V>(&distances_[at]), load<V>(&weights_[at]));
      }
    }
    static_assert(kPassVectors == 4);
    return join(join(results[0], results[1]), join(results[2], results[3]));
  }

  T least_positive_distance() const {
    auto step = [](V least, V distances, V) {
      return smaller(least, distances > 0 ? distances : splat<V>(kInfinity<T>));
    };
    return least_lane<T>(fold(kInfinity<T>, step, [](V a, V b) { return smaller(a, b); }));
  }

  T largest_distance() const {
    auto step = [](V largest, V distances, V) { return larger(largest, distances); };
    return largest_lane<T>(fold(0, step, [](V a, V b) { return larger(a, b); }));
  }

  T cost_up_to(T probe) const {
    auto step = [=](V cost, V distances, V weights) {
      return mul_add(distances <= probe ? distances : V{}, weights, cost);
    };
    return sum_of_lanes<T>(fold(0, step, [](V a, V b) { return a + b; }));
  }

  void keep_up_to(T bound) {
    T* distances = distances_.data();
    T* weights = weights_.data();
    int32_t* rows = rows_.data();
    int64_t num_kept = 0;
    for (int64_t i = 0, size = size_; i < size; i += kLanes<T>) {
      unsigned kept = ~under(splat<V>(bound), load<V>(distances + i)) & first_lanes(size - i);
      compress<kLanes<T>>(distances + i, kept, distances + num_kept);
      compress<kLanes<T>>(weights + i, kept, weights + num_kept);
      compress<kLanes<T>>(rows + i, kept, rows + num_kept);
      num_kept += count_bits(kept);
    }
    size_ = num_kept;
    // An actual distance is a better limit, which rows that are tied at it no longer pass.
    pad_with_zeros();
    set_limit(largest_distance());
  }

  OPTLIK_NOINLINE void keep_first(std::vector<Mover>& movers, int64_t count) {
    size_ = std::min<int64_t>(count, movers.size());
    if (size_ < int64_t(movers.size())) {
      std::nth_element(movers.begin(), movers.begin() + size_, movers.end());
    }
    std::sort(movers.begin(), movers.begin() + size_);
    for (int64_t i = 0; i < size_; ++i) {
      distances_[i] = movers[i].distance;
      rows_[i] = movers[i].row;
    }
  }

  void set_limit(T distance) {
    // The processor may read anything less as zero.
    constexpr T kLeastNormal = std::numeric_limits<T>::min();
    limit_ = distance;
    if (request_.keeps_all_ties) {
      limit_ = std::max(std::nextafter(distance, kInfinity<T>), kLeastNormal);
    }
    // A square root is rounded monotonically, so a distance under the limit has a key under the
    // limit's exact square. The two products here each lose at most eps / 2 of that, which 4 eps
    // makes up for. If they underflow, they lose less than the last term.
    squared_limit_ = limit_ * limit_ * (1 + 4 * kEpsilon<T>)+kLeastNormal;
  }

  // No distance is under a limit of 0, so the scan offers nothing more.
  void give_up() {
    gave_up_ = true;
    size_ = 0;
    limit_ = 0;
    squared_limit_ = 0;
  }

  // One block may come after the last free place, and the zeros after that.
  void make_room(int64_t tighten_at) {
    tighten_at_ = tighten_at;
    int64_t needed = tighten_at + kBlock + kPassLanes;
    if (capacity() >= needed) return;
    distances_.resize(needed);
    weights_.resize(needed);
    rows_.resize(needed);
  }

  T limit_;
  T squared_limit_;
  Request request_;
  int64_t size_;
  int64_t tighten_at_;
  std::vector<T> distances_;
  std::vector<T> weights_;
  std::vector<int32_t> rows_;
  double unreachable_weight_;  // That of the rows at an infinite distance.
  bool has_nan_;
  bool gave_up_;
};

}  // namespace optlik
