// Bounds L1 or L2 distances from below in 16-bit integers, at twice the rate of floats or more.
//
// Each coordinate is scaled, clipped to a box around the queries, and cut to a grid. Clipping can
// only shorten a difference, and the grid changes it by about one step at most. So a row whose
// integer *key* exceeds `largest_key` is surely beyond the limit. The others are measured exactly.
#pragma once

#include <algorithm>
#include <vector>

#include "forms.h"

namespace optlik {

template <typename T, bool kSquared>
class QuantizedBound {
  // Two features share each 32-bit lane, and a block of rows fills this many vectors.
  static constexpr int kBlockVectors = kBlock / kLanes<int32_t>;

  // Under L1, each half of a lane adds up a run of cells in 16 bits: 32 * 2047 < 2^16.
  static constexpr int64_t kRunPairs = 32;
  static constexpr double kL1Steps = 2047;
  // Under L2, cells have to fit a signed half. If also steps^2 * features <= 2^29, then so is the
  // key, and |p|^2 + |x|^2 and 2 p.x are at most 2^30. Nothing overflows.
  static constexpr double kMaxL2Steps = 32767;
  static constexpr double kMaxL2Key = 0x1p29;
  // Below this many features, twice the sum of L1's cells is under 2^28.
  static constexpr int64_t kMaxFeatures = 1 << 16;
  // An exact L2 distance under 1e-19 may underflow to 0. Here that is still far less than a step.
  static constexpr double kMaxStepsPerUnit = 1e12;
  // How many steps a difference of cells may exceed the true one by. Truncating both ends adds
  // less than 1. Before that, each end has passed up to three roundings of eps / 2 = 6e-8, on a
  // value of up to 32,767 steps. That adds at most 2 * 3 * 6e-8 * 32,767 = 0.012.
  static constexpr double kCellError = 1.02;
  // The box reaches past the rows that it was laid over by this share of their range on each side,
  // so that few others are clipped. It changes how many rows pass, and never the answer.
  static constexpr T kMargin = 0.25;

 public:
  // This many queries are compared with a block together.
  static constexpr int kTile = kIndependentSums / kBlockVectors;
  // Every key is less.
  static constexpr int32_t kNoBound = 1 << 30;

  explicit QuantizedBound(const Problem<T>& problem)
      : scales_(problem.scales),
        num_features_(count_features(problem)),
        num_pairs_((num_features_ + 1) / 2),
        has_two_parts_(problem.form == Form::kSplitL2) {}

  // Lays a grid over some queries and one panel of points. Returns false if none can serve them.
  OPTLIK_NOINLINE bool set_queries(const T* const* queries, int count, const T* panel) {
    if (num_features_ >= kMaxFeatures || !lay_grid(queries, count, panel)) return false;
    points_.resize(num_pairs_ * kBlockVectors);
    queries_.assign(num_pairs_ * (count + kTile), 0);
    query_terms_.assign(count + kTile, 0);
    cells_.assign(2 * num_pairs_, 0);
    for (int q = 0; q < count; ++q) quantize_query(q, queries[q]);
    return true;
  }

  // Returns a key that no row within this distance exceeds. NaN stands for no limit.
  //
  // Each of the n differences of cells is at most the true one, in steps, plus kCellError. By the
  // triangle inequality their norm is then at most the true distance plus the norm of n such
  // errors. The true distance may exceed the one that is measured by that sum's rounding.
  int32_t largest_key(T distance) const {
    double count = double(num_features_);
    double true_distance = distance * (1 + 2.0 * relative_sum_error<T>(num_features_));
    double norm_of_errors = kCellError * (kSquared ? std::sqrt(count) : count);
    double steps = true_distance * steps_per_unit_ + norm_of_errors;
    double key = kSquared ? steps * steps : steps;
    return key < kNoBound ? int32_t(key) : kNoBound;
  }

  // Quantizes the panel that `for_keys` then reads.
  OPTLIK_NOINLINE void set_panel(const T* panel) {
    using V = Vector<T>;
    // Copies, since the compiler has to assume that each store changes the members.
    const T* lows = lows_.data();
    const T* gains = gains_.data();
    T steps = steps_;
    int64_t num_features = num_features_;
    bool has_two_parts = has_two_parts_;
    Ints* points = points_.data();

    Ints terms[kBlockVectors] = {};
    for (int64_t pair = 0, num_pairs = num_pairs_; pair < num_pairs; ++pair) {
      T cells[2][kBlock];
      OPTLIK_UNROLL
      for (int half = 0; half < 2; ++half) {
        int64_t f = 2 * pair + half;
        const T* values = panel + std::min(f, num_features - 1) * kBlock;
        OPTLIK_UNROLL
        for (int i = 0; i < kBlock; i += kLanes<T>) {
          V offset = load<V>(values + i) - lows[f];
          if (has_two_parts) offset += load<V>(values + num_features * kBlock + i);
          store(cells[half] + i, clipped(offset * gains[f], steps));
        }
      }
      OPTLIK_UNROLL
      for (int v = 0; v < kBlockVectors; ++v) {
        Ints even = truncated(cells[0] + v * kLanes<int32_t>);
        Ints odd = truncated(cells[1] + v * kLanes<int32_t>);
        Ints both = even | odd << 16;
        points[pair * kBlockVectors + v] = both;
        terms[v] += kSquared ? pair_products(both, both) : even + odd;
      }
    }
    std::copy_n(terms, kBlockVectors, point_terms_);
  }

  // Calls `use(i, lane, keys)` with the keys of query `first + i` and the rows from `lane` on.
  //
  // L2 is |p|^2 + |x|^2 - 2 p.x, and L1 is 2 sum max(p, x) - sum p - sum x. So each pair of
  // features takes two instructions, and the terms of one side alone are added at the end.
  template <typename Use>
  OPTLIK_INLINE void for_keys(int first, Use use) const {
    Ints totals[kTile][kBlockVectors] = {};
    if constexpr (kSquared) {
      add_pairs(first, 0, num_pairs_, totals);
    } else {
      for (int64_t begin = 0; begin < num_pairs_; begin += kRunPairs) {
        Ints halves[kTile][kBlockVectors] = {};
        add_pairs(first, begin, std::min(begin + kRunPairs, num_pairs_), halves);
        for_tile([&](int i, int v) { totals[i][v] += sum_of_halves(halves[i][v]); });
      }
    }
    for_tile([&](int i, int v) {
      Ints terms = point_terms_[v] + query_terms_[first + i];
      Ints twice = 2 * totals[i][v];
      use(i, v * kLanes<int32_t>, kSquared ? terms - twice : twice - terms);
    });
  }

 private:
  template <typename Step>
  static OPTLIK_INLINE void for_tile(Step step) {
    OPTLIK_UNROLL
    for (int i = 0; i < kTile; ++i) {
      OPTLIK_UNROLL
      for (int v = 0; v < kBlockVectors; ++v) step(i, v);
    }
  }

  OPTLIK_INLINE void add_pairs(int first, int64_t begin, int64_t end,
                               Ints (&sums)[kTile][kBlockVectors]) const {
    const int32_t* queries = &queries_[first * num_pairs_];
    const Ints* points = points_.data();
    OPTLIK_UNROLL_4
    for (int64_t pair = begin; pair < end; ++pair) {
      OPTLIK_UNROLL
      for (int i = 0; i < kTile; ++i) {
        Ints x = splat<Ints>(queries[pair * kTile + i]);
        OPTLIK_UNROLL
        for (int v = 0; v < kBlockVectors; ++v) {
          Ints point = points[pair * kBlockVectors + v];
          Ints term = kSquared ? pair_products(point, x) : pair_maxima(point, x);
          sums[i][v] = wrapping_add(sums[i][v], term);
        }
      }
    }
  }

  // Chooses each feature's lowest value, and one size of step for them all.
  bool lay_grid(const T* const* queries, int count, const T* panel) {
    lows_.assign(queries[0], queries[0] + num_features_);
    highs_ = lows_;
    for (int q = 0; q < count; ++q) {
      for_lanes<T>(num_features_, [&](int64_t f, auto lanes) {
        using V = decltype(lanes);
        V x = load<V>(queries[q] + f);
        store(&lows_[f], smaller(x, load<V>(&lows_[f])));
        store(&highs_[f], larger(x, load<V>(&highs_[f])));
      });
    }

    T widest = 0;
    bool is_finite = true;
    for (int64_t f = 0; f < num_features_; ++f) {
      auto [least, largest] = std::minmax_element(panel + f * kBlock, panel + (f + 1) * kBlock);
      T low = smaller(*least, lows_[f]);
      T range = larger(*largest, highs_[f]) - low;
      // The second part of a coordinate is at most eps / 2 of the first. The last term makes the
      // box wider than that, so the first part alone is never many boxes away, as kCellError needs.
      T margin = kMargin * range + 4 * kEpsilon<T> * std::abs(low);
      lows_[f] = low - margin;
      T scaled_range = (range + 2 * margin) * scales_[f];
      widest = larger(widest, scaled_range);
      is_finite &= std::isfinite(scaled_range);
    }

    double l2_steps = std::floor(std::sqrt(kMaxL2Key / double(num_features_)));
    steps_ = T(kSquared ? std::min(l2_steps, kMaxL2Steps) : kL1Steps);
    steps_per_unit_ = steps_ / widest;
    // With an odd number of features, the last one's partner has a gain of 0.
    lows_.resize(2 * num_pairs_);
    gains_.assign(2 * num_pairs_, 0);
    for (int64_t f = 0; f < num_features_; ++f) {
      gains_[f] = scales_[f] * steps_per_unit_;
      is_finite &= std::isfinite(gains_[f]);
    }
    return is_finite && steps_per_unit_ < kMaxStepsPerUnit;
  }

  // Clips positions on the grid to the box. NaN goes to 0.
  template <typename V>
  static OPTLIK_INLINE V clipped(V position, T steps) {
    return smaller(larger(position, V{}), splat<V>(steps));
  }

  void quantize_query(int q, const T* x) {
    for_lanes<T>(num_features_, [&](int64_t f, auto lanes) {
      using V = decltype(lanes);
      V offset = load<V>(x + f) - load<V>(&lows_[f]);
      if (has_two_parts_) offset += load<V>(x + num_features_ + f);
      store(&cells_[f], clipped(offset * load<V>(&gains_[f]), steps_));
    });

    // The queries of a tile lie side by side: [tiles, pairs, kTile].
    int32_t* pairs = &queries_[(q - q % kTile) * num_pairs_ + q % kTile];
    int32_t term = 0;
    for (int64_t pair = 0; pair < num_pairs_; ++pair) {
      int32_t even = int32_t(cells_[2 * pair]);
      int32_t odd = int32_t(cells_[2 * pair + 1]);
      pairs[pair * kTile] = even | odd << 16;
      term += kSquared ? even * even + odd * odd : even + odd;
    }
    query_terms_[q] = term;
  }

  const T* scales_;
  int64_t num_features_;
  int64_t num_pairs_;
  bool has_two_parts_;

  // The grid: a value's cell is `(value - low) * gain`, from 0 to `steps`.
  T steps_ = 0;
  T steps_per_unit_ = 0;
  std::vector<T> lows_;
  std::vector<T> highs_;
  std::vector<T> gains_;

  // The cells, in pairs. A *term* is the sum of one side's cells, or of their squares.
  std::vector<T> cells_;
  std::vector<int32_t> queries_;
  std::vector<int32_t> query_terms_;
  std::vector<Ints> points_;
  Ints point_terms_[kBlockVectors];
};

}  // namespace optlik
