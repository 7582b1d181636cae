// Maps coordinates to 16-bit cells, for quantized_bound.h. Two features share each 32-bit lane.
#pragma once

#include <algorithm>
#include <vector>

#include "layout.h"
#include "simd.h"

namespace optlik {

// A block of rows fills this many vectors of 32-bit lanes.
inline constexpr int kIntVectors = kBlock / kLanes<int32_t>;
// Cells have to fit a signed half of a lane.
inline constexpr double kMaxSteps = 32767;

// How many steps a difference of cells may exceed the true one by. Clipping can only shorten it,
// and truncating both ends adds less than 1. Before that, each end has passed up to three roundings
// of eps / 2 = 6e-8, on a value of up to kMaxSteps. That adds at most 2 * 3 * 6e-8 * 32767 = 0.012.
inline constexpr double kCellError = 1.02;

// A value's cell is `(value - low) * gain`, clipped to lie from 0 to `steps`, and truncated.
template <typename T>
class Grid {
 public:
  // Covers the first `num_features`. If coordinates have a second part, it starts this far on.
  Grid(int64_t num_features, int64_t second_part)
      : num_features_(num_features),
        second_part_(second_part),
        // With an odd number of features, the last one's partner keeps a gain of 0.
        lows_(2 * num_pairs()),
        gains_(2 * num_pairs()),
        cells_(2 * num_pairs()) {}

  int64_t num_features() const { return num_features_; }
  int64_t num_pairs() const { return ceil_div(num_features_, 2); }

  void set_steps(T steps) { steps_ = steps; }
  void set_feature(int64_t f, T low, T gain) {
    lows_[f] = low;
    gains_[f] = gain;
  }

  // Writes a panel's cells as [pairs, kIntVectors].
  OPTLIK_NOINLINE void quantize_panel(const T* panel, Ints* to) const {
    using V = Vector<T>;
    // Copies, since the compiler has to assume that each store changes the members.
    const T* lows = lows_.data();
    const T* gains = gains_.data();
    T steps = steps_;
    int64_t last_feature = num_features_ - 1;
    int64_t second_part = second_part_ * kBlock;

    for (int64_t pair = 0, end = num_pairs(); pair < end; ++pair) {
      T cells[2][kBlock];
      OPTLIK_UNROLL
      for (int half = 0; half < 2; ++half) {
        int64_t f = 2 * pair + half;
        const T* values = panel + std::min(f, last_feature) * kBlock;
        OPTLIK_UNROLL
        for (int i = 0; i < kBlock; i += kLanes<T>) {
          V offset = load<V>(values + i) - lows[f];
          if (second_part) offset += load<V>(values + second_part + i);
          store(cells[half] + i, clipped(offset * gains[f], steps));
        }
      }
      OPTLIK_UNROLL
      for (int v = 0; v < kIntVectors; ++v) {
        Ints even = truncated(cells[0] + v * kLanes<int32_t>);
        Ints odd = truncated(cells[1] + v * kLanes<int32_t>);
        to[pair * kIntVectors + v] = even | odd << 16;
      }
    }
  }

  // Writes a query's pairs of cells, `stride` apart.
  OPTLIK_NOINLINE void quantize_query(const T* x, int32_t* to, int64_t stride) {
    for_lanes<T>(num_features_, [&](int64_t f, auto lanes) {
      using V = decltype(lanes);
      V offset = load<V>(x + f) - load<V>(&lows_[f]);
      if (second_part_) offset += load<V>(x + second_part_ + f);
      store(&cells_[f], clipped(offset * load<V>(&gains_[f]), steps_));
    });
    for (int64_t pair = 0; pair < num_pairs(); ++pair) {
      to[pair * stride] = int32_t(cells_[2 * pair]) | int32_t(cells_[2 * pair + 1]) << 16;
    }
  }

 private:
  // NaN goes to 0.
  template <typename V>
  static OPTLIK_INLINE V clipped(V position, T steps) {
    return smaller(larger(position, V{}), splat<V>(steps));
  }

  int64_t num_features_;
  int64_t second_part_;
  T steps_ = 0;
  std::vector<T> lows_;
  std::vector<T> gains_;
  std::vector<T> cells_;
};

}  // namespace optlik
