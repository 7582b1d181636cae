// Each form of distance: how one feature adds to it, and that feature's derivatives.
//
// `add` builds the key, which is the distance or its square. `slopes` gives the derivatives of the
// key in the difference and in each scale; for a square, half of them.
#pragma once

#include <stdexcept>

#include "kernel.h"
#include "simd.h"

namespace optlik {

template <typename V>
struct Slopes {
  V difference, scale, second_scale;
};

template <typename V>
OPTLIK_INLINE V sign_of(V value) {
  return value > 0 ? V{} + 1 : value < 0 ? V{} - 1 : V{};
}

struct Plain {
  static constexpr bool kSquared = false, kMaximum = false, kScreened = false;
  static constexpr int kScales = 1, kParts = 1;
};

struct L1 : Plain {
  static constexpr bool kScreened = true;
  template <typename V>
  static OPTLIK_INLINE V add(V key, V difference, V scale, V) {
    return mul_add(absolute(difference), scale, key);
  }
  template <typename V>
  static OPTLIK_INLINE Slopes<V> slopes(V difference, V scale, V) {
    return {scale * sign_of(difference), absolute(difference), V{}};
  }
};

struct LInf : L1 {
  static constexpr bool kMaximum = true, kScreened = false;
  template <typename V>
  static OPTLIK_INLINE V add(V key, V difference, V scale, V) {
    return larger(key, absolute(difference) * scale);
  }
};

struct Hamming : Plain {
  template <typename V>
  static OPTLIK_INLINE V add(V key, V difference, V scale, V) {
    return key + (difference != 0 ? scale : V{});
  }
  template <typename V>
  static OPTLIK_INLINE Slopes<V> slopes(V difference, V, V) {
    return {V{}, absolute(sign_of(difference)), V{}};
  }
};

template <typename T>
struct Capped : Plain {
  static constexpr int kScales = 2;
  template <typename V>
  static OPTLIK_INLINE V add(V key, V difference, V scale, V steep) {
    V gap = absolute(difference);
    return mul_add(smaller(gap, splat<V>(T(kCap))), steep, mul_add(gap, scale, key));
  }
  template <typename V>
  static OPTLIK_INLINE Slopes<V> slopes(V difference, V scale, V steep) {
    V gap = absolute(difference), cap = splat<V>(T(kCap));
    return {(gap < cap ? scale + steep : scale) * sign_of(difference), gap, smaller(gap, cap)};
  }
};

struct L2 : Plain {
  static constexpr bool kSquared = true, kScreened = true;
  template <typename V>
  static OPTLIK_INLINE V add(V key, V difference, V scale, V) {
    return mul_add(difference * scale, difference * scale, key);
  }
  template <typename V>
  static OPTLIK_INLINE Slopes<V> slopes(V difference, V scale, V) {
    return {difference * scale * scale, difference * scale * difference, V{}};
  }
};

// L2 when every scale is 1, with one multiplication fewer.
struct UnitL2 : L2 {
  template <typename V>
  static OPTLIK_INLINE V add(V key, V difference, V, V) {
    return mul_add(difference, difference, key);
  }
  template <typename V>
  static OPTLIK_INLINE Slopes<V> slopes(V difference, V, V) {
    return {difference, difference * difference, V{}};
  }
};

struct SplitL2 : UnitL2 {
  static constexpr int kParts = 2;
};

// Calls `function` with the problem's form as a type.
template <typename T, typename Function>
void with_form(const Problem<T>& problem, Function function) {
  switch (problem.form) {
    case Form::kL1:
      return function(L1{});
    case Form::kL2:
      for (int64_t f = 0; f < problem.width; ++f) {
        if (problem.scale[f] != 1) return function(L2{});
      }
      return function(UnitL2{});
    case Form::kLInf:
      return function(LInf{});
    case Form::kHamming:
      return function(Hamming{});
    case Form::kCapped:
      return function(Capped<T>{});
    case Form::kSplitL2:
      return function(SplitL2{});
    case Form::kGiven:
      break;
  }
  throw std::invalid_argument("this form of distance has no points");
}

}  // namespace optlik
