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
  struct Axis {
    int64_t feature;
    T low;
    T gain;
  };

  // If coordinates have a second part, it starts this many features on. Otherwise this is 0.
  explicit Grid(int64_t second_part) : second_part_(second_part) {}

  int64_t num_axes() const { return num_axes_; }
  int64_t num_pairs() const { return ceil_div(num_axes_, 2); }

  // Starts again with no axes.
  void reset(T steps) {
    steps_ = steps;
    num_axes_ = 0;
    axes_.clear();
  }

  void add_axis(Axis axis) {
    // Until the second of a pair comes, a gain of 0 stands in for it.
    if (num_axes_ % 2 == 0) axes_.resize(num_axes_ + 2, Axis{axis.feature, 0, 0});
    axes_[num_axes_] = axis;
    ++num_axes_;
  }

  // Writes a panel's cells as [pairs, kIntVectors].
  OPTLIK_NOINLINE void quantize_panel(const T* panel, Ints* to) const {
    using V = Vector<T>;
    // Copies, since the compiler has to assume that each store changes the members.
    const Axis* axes = axes_.data();
    T steps = steps_;
    int64_t second_part = second_part_ * kBlock;

    for (int64_t pair = 0, end = num_pairs(); pair < end; ++pair) {
      T cells[2][kBlock];
      OPTLIK_UNROLL
      for (int half = 0; half < 2; ++half) {
        Axis axis = axes[2 * pair + half];
        const T* values = panel + axis.feature * kBlock;
        OPTLIK_UNROLL
        for (int i = 0; i < kBlock; i += kLanes<T>) {
          store(cells[half] + i, position<V>(values + i, second_part, axis, steps));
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
  OPTLIK_NOINLINE void quantize_query(const T* x, int32_t* to, int64_t stride) const {
    auto cell = [&](Axis axis) {
      return int32_t(position<T>(x + axis.feature, second_part_, axis, steps_));
    };
    for (int64_t pair = 0; pair < num_pairs(); ++pair) {
      to[pair * stride] = cell(axes_[2 * pair]) | cell(axes_[2 * pair + 1]) << 16;
    }
  }

 private:
  // Returns the cell of one value or of a vector of them, before it is truncated. NaN goes to 0.
  template <typename V>
  static OPTLIK_INLINE V position(const T* value, int64_t second_part, Axis axis, T steps) {
    V offset = load<V>(value) - axis.low;
    if (second_part) offset += load<V>(value + second_part);
    return smaller(larger(offset * axis.gain, V{}), splat<V>(steps));
  }

  int64_t second_part_;
  T steps_ = 0;
  int64_t num_axes_ = 0;
  std::vector<Axis> axes_;
};

}  // namespace optlik
