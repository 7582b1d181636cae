// Rules rows out by L1 or L2 distances between 16-bit integers, at twice the rate of floats.
//
// Coordinates are clipped to a box around the queries, which can only shorten a distance, and cut
// to a grid, which changes each gap by about one step at most. So `bound` is sure, and the rows
// that pass are then measured exactly.
#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "forms.h"

namespace optlik {

template <typename T, typename F>
class Screen {
  static constexpr int kVectors = kBlock / kLanes<int32_t>;
  // Sums of 16 bits hold this many pairs of features, at this many steps each.
  static constexpr int64_t kRun = 32, kSteps = 2047;

 public:
  static constexpr int kTile = 8 / kVectors;

  explicit Screen(const Problem<T>& problem)
      : scale_(problem.scale), features_(problem.width / F::kParts), pairs_((features_ + 1) / 2) {}

  // Lays a grid over the queries and one panel of points. False if no grid can serve them.
  bool prepare(const T* const* queries, int count, const T* panel) {
    low_.assign(queries[0], queries[0] + features_), gain_ = low_;
    std::vector<T>& high = gain_;
    for (int q = 0; q < count; ++q) {
      for_lanes<T>(features_, [&](int64_t f, auto lanes) {
        using V = decltype(lanes);
        V x = load<V>(queries[q] + f);
        store(&low_[f], smaller(x, load<V>(&low_[f]))),
            store(&high[f], larger(x, load<V>(&high[f])));
      });
    }
    T widest = 0, check = 0;
    for (int64_t f = 0; f < features_; ++f) {
      auto [least, most] = std::minmax_element(panel + f * kBlock, panel + (f + 1) * kBlock);
      T low = smaller(*least, low_[f]), range = larger(*most, high[f]) - low;
      // The last term covers rounding, and the second part of a split coordinate.
      T margin = range / 4 + 4 * std::numeric_limits<T>::epsilon() * std::abs(low);
      low_[f] = low - margin, range += 2 * margin;
      widest = larger(widest, range * scale_[f]), check += range * scale_[f];
    }
    steps_ = T(F::kSquared ? std::min(32767.0, std::floor(std::sqrt(0x1p29 / double(features_))))
                           : kSteps);
    steps_a_unit_ = steps_ / widest;
    for (int64_t f = 0; f < features_; ++f) check += gain_[f] = scale_[f] * steps_a_unit_;
    if (!(std::isfinite(check) && steps_a_unit_ < T(1e12) && features_ < 1 << 16)) return false;

    low_.resize(2 * pairs_), gain_.resize(2 * pairs_);  // An odd feature's partner is always 0.
    points_.resize(pairs_ * kVectors), queries_.assign(pairs_ * (count + kTile), 0);
    query_terms_.assign(count + kTile, 0), cells_.assign(2 * pairs_, 0);
    for (int q = 0; q < count; ++q) place_query(q, queries[q]);
    return true;
  }

  // No row within this distance has a larger key. NaN stands for no limit.
  int32_t bound(T distance) const {
    double count = double(features_),
           rounding = 2 * std::numeric_limits<T>::epsilon() * (count + 8);
    double steps =
        distance * (1 + rounding) * steps_a_unit_ + 1.02 * (F::kSquared ? std::sqrt(count) : count);
    double key = F::kSquared ? steps * steps : steps;
    return key < kNoBound ? int32_t(key) : kNoBound;
  }

  // Takes the panel that `keys` then reads.
  void read(const T* panel) {
    using V = Vector<T>;
    // Copies, since the compiler has to assume that each store changes the members.
    const T *low = low_.data(), *gain = gain_.data(), steps = steps_;
    Ints terms[kVectors] = {}, *points = points_.data();
    for (int64_t pair = 0, pairs = pairs_, features = features_; pair < pairs; ++pair) {
      T cells[2][kBlock];
      OPTLIK_UNROLL
      for (int half = 0; half < 2; ++half) {
        int64_t f = 2 * pair + half;
        const T* first = panel + std::min(f, features - 1) * kBlock;
        const T* second = first + (F::kParts - 1) * features * kBlock;
        OPTLIK_UNROLL
        for (int i = 0; i < kBlock; i += kLanes<T>) {
          V value = load<V>(first + i), rest = load<V>(second + i);
          store(cells[half] + i, on_grid(value, rest, splat<V>(low[f]), splat<V>(gain[f]), steps));
        }
      }
      OPTLIK_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        Ints even = truncated(cells[0] + v * kLanes<int32_t>),
             odd = truncated(cells[1] + v * kLanes<int32_t>);
        Ints both = even | odd << 16;
        points[pair * kVectors + v] = both;
        terms[v] += F::kSquared ? pair_products(both, both) : even + odd;
      }
    }
    for (int v = 0; v < kVectors; ++v) point_terms_[v] = terms[v];
  }

  // Calls `use(query, i, keys)` for `kTile` queries, with the keys of the rows from lane `i` on.
  // L2 is |p|^2 + |x|^2 - 2 p.x, and L1 is 2 sum max(p, x) - sum p - sum x.
  template <typename Use>
  OPTLIK_INLINE void keys(int first, Use use) const {
    const int32_t *queries = &queries_[first * pairs_], *terms = &query_terms_[first];
    const Ints* points = points_.data();
    Ints totals[kTile][kVectors] = {};
    for (int64_t begin = 0, end; begin < pairs_; begin = end) {
      end = F::kSquared ? pairs_ : std::min(begin + kRun, pairs_);
      Ints sums[kTile][kVectors] = {};
      OPTLIK_UNROLL_4
      for (int64_t pair = begin; pair < end; ++pair) {
        OPTLIK_UNROLL
        for (int r = 0; r < kTile; ++r) {
          OPTLIK_UNROLL
          for (int v = 0; v < kVectors; ++v) {
            Ints point = points[pair * kVectors + v];
            Ints x = splat<Ints>(queries[pair * kTile + r]);
            sums[r][v] = wrapping_add(
                sums[r][v], F::kSquared ? pair_products(point, x) : pair_maxima(point, x));
          }
        }
      }
      OPTLIK_UNROLL
      for (int r = 0; r < kTile; ++r) {
        OPTLIK_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          Ints sum = sums[r][v];
          totals[r][v] += F::kSquared ? sum : (sum & 0xffff) + (sum >> 16 & 0xffff);
        }
      }
      if (F::kSquared) break;
    }
    OPTLIK_UNROLL
    for (int r = 0; r < kTile; ++r) {
      OPTLIK_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        Ints own = point_terms_[v] + terms[r], twice = 2 * totals[r][v];
        use(r, v * kLanes<int32_t>, F::kSquared ? own - twice : twice - own);
      }
    }
  }

  static constexpr int32_t kNoBound = 1 << 30;

 private:
  // NaN goes to 0.
  template <typename V>
  static OPTLIK_INLINE V on_grid(V value, V second_part, V low, V gain, T steps) {
    V offset = value - low;
    if constexpr (F::kParts == 2) offset += second_part;
    return smaller(larger(offset * gain, V{}), splat<V>(steps));
  }

  void place_query(int q, const T* x) {
    const T* second = x + (F::kParts - 1) * features_;
    for_lanes<T>(features_, [&](int64_t f, auto lanes) {
      using V = decltype(lanes);
      V low = load<V>(&low_[f]), gain = load<V>(&gain_[f]);
      store(&cells_[f], on_grid(load<V>(x + f), load<V>(second + f), low, gain, steps_));
    });
    int32_t *to = &queries_[(q - q % kTile) * pairs_ + q % kTile], term = 0;
    for (int64_t pair = 0; pair < pairs_; ++pair) {
      int32_t even = int32_t(cells_[2 * pair]), odd = int32_t(cells_[2 * pair + 1]);
      to[pair * kTile] = even | odd << 16;
      term += F::kSquared ? even * even + odd * odd : even + odd;
    }
    query_terms_[q] = term;
  }

  const T* scale_;
  int64_t features_, pairs_;
  T steps_ = 0, steps_a_unit_ = 0;
  std::vector<T> low_, gain_, cells_;
  std::vector<Ints> points_;
  std::vector<int32_t> queries_, query_terms_;
  Ints point_terms_[kVectors];
};

}  // namespace optlik
