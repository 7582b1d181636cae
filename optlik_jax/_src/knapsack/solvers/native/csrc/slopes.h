// The backward pass's inner loop: the derivatives of some distances that have one end in common.
#pragma once

#include "forms.h"

namespace optlik {

// A query and a row that moves to it, as one of the two sees the pair.
template <typename T>
struct Pair {
  const T* other;  // The other end's coordinates.
  T to_key;        // The cotangent of the pair's key, or twice that for a square.
  T distance;
};

// The slopes of this many pairs are added in registers, for each visit to a gradient in memory.
inline constexpr int kPairsAtOnce = 4;

// Adds the slopes of some pairs to the gradient of the end that they share, and to that of the
// scales unless it is null. A distance is even in the difference, so a query and a row are alike.
template <typename T, typename F>
void add_slopes(const Problem<T>& problem, const T* shared, const Pair<T>* pairs, size_t count,
                T* to_shared, T* to_scales) {
  int64_t width = problem.width;
  int64_t num_features = width / F::kParts;
  const T* scales = problem.scales;
  const T* second_scales = scales + (F::kScales - 1) * width;

  for (size_t first = 0; first < count; first += kPairsAtOnce) {
    Pair<T> some[kPairsAtOnce];
    for (size_t i = 0; i < kPairsAtOnce; ++i) {
      some[i] = first + i < count ? pairs[first + i] : Pair<T>{shared, 0, 0};
      size_t next = first + kPairsAtOnce + i;
      if (next < count) prefetch_now(pairs[next].other);
    }
    for_lanes<T>(num_features, [&](int64_t f, auto lanes) {
      using V = decltype(lanes);
      V scale = load<V>(scales + f);
      Slopes<V> sums{};
      OPTLIK_UNROLL
      for (const Pair<T>& pair : some) {
        V difference = load<V>(shared + f) - load<V>(pair.other + f);
        if constexpr (F::kParts == 2) {
          difference += load<V>(shared + num_features + f) - load<V>(pair.other + num_features + f);
        }
        V cotangent = splat<V>(pair.to_key);
        if constexpr (F::kMaximum) {  // Only the features that reach the maximum have a slope.
          cotangent = absolute(difference) * scale >= pair.distance ? cotangent : V{};
        }
        Slopes<V> slopes = F::slopes(difference, scale, load<V>(second_scales + f));
        sums.difference = mul_add(cotangent, slopes.difference, sums.difference);
        sums.scale = mul_add(cotangent, slopes.scale, sums.scale);
        sums.second_scale = mul_add(cotangent, slopes.second_scale, sums.second_scale);
      }
      add_to(to_shared + f, sums.difference);
      if (to_scales) add_to(to_scales + f, sums.scale);
      if (to_scales && F::kScales == 2) add_to(to_scales + width + f, sums.second_scale);
    });
  }
}

template <typename T>
using AddSlopes = decltype(&add_slopes<T, L1>);

// Returns `add_slopes` for the problem's form.
template <typename T>
AddSlopes<T> add_slopes_for(const Problem<T>& problem) {
  AddSlopes<T> function = nullptr;
  with_form(problem, [&](auto form) { function = add_slopes<T, decltype(form)>; });
  return function;
}

}  // namespace optlik
