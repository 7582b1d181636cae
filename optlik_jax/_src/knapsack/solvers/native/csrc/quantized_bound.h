// Bounds L1, L2 and capped distances from below in 16-bit integers, at about twice the rate.
//
// Each coordinate is scaled, clipped to a box around the queries, and cut to a grid. That lengthens
// no difference by much more than one step. So a row whose integer *key* exceeds `largest_key` is
// surely beyond the limit. The others are then measured exactly.
#pragma once

#include <algorithm>
#include <vector>

#include "forms.h"
#include "grid.h"

namespace optlik {

template <typename T, bool kSquared>
class QuantizedBound {
  // Under L1, each half of a lane adds up a run of terms in 16 bits. A term has at most one
  // step more than the grid, and 32 * 2047 < 2^16.
  static constexpr int64_t kRunPairs = 32;
  static constexpr double kL1Steps = 2046;
  // Under L2, if steps^2 * features is at most this, then so is the key. And |p|^2 + |x|^2 and
  // 2 p.x are at most 2^30, so nothing overflows.
  static constexpr double kMaxL2Key = 0x1p29;
  // Below this many features, every sum of L1's terms is under 2^29.
  static constexpr int64_t kMaxFeatures = 1 << 16;
  // An exact L2 distance under 1e-19 may underflow to 0. Here that is still far less than a step.
  static constexpr double kMaxStepsPerUnit = 1e12;
  // The box reaches past the rows that it was laid over by this share of their range on each side,
  // so that few others are clipped. It changes how many rows pass, and never the answer.
  static constexpr double kMargin = 0.25;
  // No term is negative, so a bound may leave any out. It leaves out those that typically add only
  // a few steps, since each also takes time and brings one step of error. That is a feature whose
  // box is narrower than this, and a capped term whose cap is lower. A learned metric has many of
  // both. On `fit`'s models for eight tables, twice these were no faster, and boxes of 64 steps
  // were slower.
  static constexpr double kMinBoxSteps = 16;
  static constexpr double kMinCapSteps = 4;

 public:
  // This many queries are compared with a block together.
  static constexpr int kTile = kIndependentSums / kIntVectors;
  // Every key is less.
  static constexpr int32_t kNoBound = 1 << 30;

  explicit QuantizedBound(const Problem<T>& problem)
      : scales_(problem.scales),
        num_features_(count_features(problem)),
        num_capped_(count_capped_features(problem)),
        grid_(problem.form == Form::kSplitL2 ? num_features_ : 0),
        capped_grid_(0) {}

  // Lays the grids over some queries and one panel of points. Returns false if none can serve them.
  OPTLIK_NOINLINE bool set_queries(const T* const* queries, int count, const T* panel) {
    if (num_features_ >= kMaxFeatures) return false;
    lay_box(queries, count, panel);
    if (!lay_grids()) return false;

    num_pairs_ = grid_.num_pairs() + capped_grid_.num_pairs();
    points_.resize(num_pairs_ * kIntVectors);
    queries_.assign(num_pairs_ * (count + kTile), 0);
    query_terms_.assign(count + kTile, 0);
    for (int q = 0; q < count; ++q) {
      // The queries of a tile lie side by side: [tiles, pairs, kTile].
      int32_t* pairs = &queries_[(q - q % kTile) * num_pairs_ + q % kTile];
      grid_.quantize_query(queries[q], pairs, kTile);
      capped_grid_.quantize_query(queries[q], pairs + grid_.num_pairs() * kTile, kTile);
      int32_t term = 0;
      for (int64_t pair = 0; pair < grid_.num_pairs(); ++pair) {
        int32_t even = pairs[pair * kTile] & 0xffff;
        int32_t odd = pairs[pair * kTile] >> 16;
        term += kSquared ? even * even + odd * odd : even + odd;
      }
      query_terms_[q] = term;
    }
    return true;
  }

  // Quantizes the panel that `for_keys` then reads.
  void set_panel(const T* panel) {
    Ints* points = points_.data();
    grid_.quantize_panel(panel, points);
    capped_grid_.quantize_panel(panel, points + grid_.num_pairs() * kIntVectors);
    for (int v = 0; v < kIntVectors; ++v) {
      Ints terms{};
      for (int64_t pair = 0; pair < grid_.num_pairs(); ++pair) {
        Ints cells = points[pair * kIntVectors + v];
        terms += kSquared ? pair_products(cells, cells) : sum_of_halves(cells);
      }
      point_terms_[v] = terms;
    }
  }

  // Returns a key that no row within this distance exceeds. NaN stands for no limit.
  //
  // Each of the n terms is at most the true one, in steps, plus kCellError. By the triangle
  // inequality their norm is then at most the true distance plus the norm of n such errors. The
  // true distance may exceed the one that is measured by that sum's rounding.
  int32_t largest_key(T distance) const {
    double num_terms = double(grid_.num_axes() + capped_grid_.num_axes());
    double true_distance = distance * (1 + 2.0 * relative_sum_error<T>(num_features_));
    double norm_of_errors = kCellError * (kSquared ? std::sqrt(num_terms) : num_terms);
    double steps = true_distance * steps_per_unit_ + norm_of_errors;
    double key = kSquared ? steps * steps : steps;
    return key < kNoBound ? int32_t(key) : kNoBound;
  }

  // Calls `use(i, lane, keys)` with the keys of query `first + i` and the rows from `lane` on.
  //
  // L2 is |p|^2 + |x|^2 - 2 p.x, and L1 is 2 sum max(p, x) - sum p - sum x. So each pair of
  // features takes two instructions, and the terms of one side alone are added at the end.
  template <typename Use>
  OPTLIK_INLINE void for_keys(int first, Use use) const {
    Ints keys[kTile][kIntVectors] = {};
    int64_t linear_end = grid_.num_pairs();
    if constexpr (kSquared) {
      add_pairs(first, 0, linear_end, keys,
                [](Ints point, Ints x, int64_t) { return pair_products(point, x); });
    } else {
      add_runs(first, 0, linear_end, keys,
               [](Ints point, Ints x, int64_t) { return pair_maxima(point, x); });
    }
    for_tile([&](int i, int v) {
      Ints terms = point_terms_[v] + query_terms_[first + i];
      keys[i][v] = kSquared ? terms - 2 * keys[i][v] : 2 * keys[i][v] - terms;
    });
    if constexpr (!kSquared) {
      const int32_t* caps = caps_.data();
      add_runs(first, linear_end, num_pairs_, keys, [=](Ints point, Ints x, int64_t pair) {
        return pair_capped_differences(point, x, splat<Ints>(caps[pair - linear_end]));
      });
    }
    for_tile([&](int i, int v) { use(i, v * kLanes<int32_t>, keys[i][v]); });
  }

 private:
  using Sums = Ints[kTile][kIntVectors];

  template <typename Step>
  static OPTLIK_INLINE void for_tile(Step step) {
    OPTLIK_UNROLL
    for (int i = 0; i < kTile; ++i) {
      OPTLIK_UNROLL
      for (int v = 0; v < kIntVectors; ++v) step(i, v);
    }
  }

  // Adds `term(point, x, pair)` over some pairs of features, for a tile of queries.
  template <typename Term>
  OPTLIK_INLINE void add_pairs(int first, int64_t begin, int64_t end, Sums& sums, Term term) const {
    const int32_t* queries = &queries_[first * num_pairs_];
    const Ints* points = points_.data();
    OPTLIK_UNROLL_4
    for (int64_t pair = begin; pair < end; ++pair) {
      OPTLIK_UNROLL
      for (int i = 0; i < kTile; ++i) {
        Ints x = splat<Ints>(queries[pair * kTile + i]);
        OPTLIK_UNROLL
        for (int v = 0; v < kIntVectors; ++v) {
          sums[i][v] = wrapping_add(sums[i][v], term(points[pair * kIntVectors + v], x, pair));
        }
      }
    }
  }

  // The same for terms that lie in the two halves of a lane, and so are added in short runs.
  template <typename Term>
  OPTLIK_INLINE void add_runs(int first, int64_t begin, int64_t end, Sums& sums, Term term) const {
    for (; begin < end; begin += kRunPairs) {
      Sums halves = {};
      add_pairs(first, begin, std::min(begin + kRunPairs, end), halves, term);
      for_tile([&](int i, int v) { sums[i][v] += sum_of_halves(halves[i][v]); });
    }
  }

  // Chooses each feature's lowest value and its range.
  void lay_box(const T* const* queries, int count, const T* panel) {
    lows_.assign(queries[0], queries[0] + num_features_);
    std::vector<T> highs = lows_;
    for (int q = 0; q < count; ++q) {
      for_lanes<T>(num_features_, [&](int64_t f, auto lanes) {
        using V = decltype(lanes);
        V x = load<V>(queries[q] + f);
        store(&lows_[f], smaller(x, load<V>(&lows_[f])));
        store(&highs[f], larger(x, load<V>(&highs[f])));
      });
    }
    ranges_.resize(num_features_);
    for (int64_t f = 0; f < num_features_; ++f) {
      auto [least, largest] = std::minmax_element(panel + f * kBlock, panel + (f + 1) * kBlock);
      T low = smaller(*least, lows_[f]);
      T range = larger(*largest, highs[f]) - low;
      // The second part of a coordinate is at most eps / 2 of the first. The last term makes the
      // box wider than that, so the first part alone is never many boxes away, as kCellError needs.
      T margin = T(kMargin) * range + 4 * kEpsilon<T> * std::abs(low);
      lows_[f] = low - margin;
      ranges_[f] = range + 2 * margin;
    }
  }

  // Chooses one size of step, at which the widest term just fits.
  bool lay_grids() {
    const T* second_scales = scales_ + num_features_;
    T widest = 0;
    for (int64_t f = 0; f < num_features_; ++f) {
      T width = ranges_[f] * scales_[f];
      T cap = f < num_capped_ ? second_scales[f] * T(kCap) : 0;
      if (!std::isfinite(width + cap)) return false;
      widest = std::max({widest, width, cap});
    }
    double l2_steps = std::min(std::floor(std::sqrt(kMaxL2Key / double(num_features_))), kMaxSteps);
    T steps = T(kSquared ? l2_steps : kL1Steps);
    steps_per_unit_ = steps / widest;
    if (!(steps_per_unit_ < kMaxStepsPerUnit)) return false;

    grid_.reset(steps);
    for (int64_t f = 0; f < num_features_; ++f) {
      T gain = scales_[f] * steps_per_unit_;
      if (!std::isfinite(gain)) return false;
      if (gain * ranges_[f] >= kMinBoxSteps) grid_.add_axis({f, lows_[f], gain});
    }

    // The capped term is steep, so its cells use all their bits. A gain that has to be less than
    // the term's only lowers the bound.
    capped_grid_.reset(T(kMaxSteps));
    caps_.assign(ceil_div(num_capped_, 2), 0);
    for (int64_t f = 0; f < num_capped_; ++f) {
      T full_gain = second_scales[f] * steps_per_unit_;
      T cap = full_gain * T(kCap);
      if (cap < kMinCapSteps) continue;
      // Rounding the cap up is within kCellError, which every term is allowed anyway.
      int64_t axis = capped_grid_.num_axes();
      caps_[axis / 2] |= int32_t(cap + 1) << (16 * (axis % 2));
      capped_grid_.add_axis({f, lows_[f], std::min(full_gain, T(kMaxSteps) / ranges_[f])});
    }
    return true;
  }

  const T* scales_;
  int64_t num_features_;
  int64_t num_capped_;
  Grid<T> grid_;
  Grid<T> capped_grid_;    // For the second term of the capped form. Other forms leave it empty.
  int64_t num_pairs_ = 0;  // Those of the first grid, and then of the second.

  std::vector<T> lows_;
  std::vector<T> ranges_;
  T steps_per_unit_ = 0;
  std::vector<int32_t> caps_;  // Where each capped term stops growing, in steps, and in pairs.

  // The cells. A side's *term* is the sum of its cells in the first grid, or of their squares.
  std::vector<int32_t> queries_;
  std::vector<int32_t> query_terms_;
  std::vector<Ints> points_;
  Ints point_terms_[kIntVectors];
};

}  // namespace optlik
