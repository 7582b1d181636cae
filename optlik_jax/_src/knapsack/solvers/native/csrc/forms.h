// Each form of distance: how one feature adds to it, and that feature's derivatives.
//
// `add` builds the *key*, which is the distance or its square. `slopes` gives the derivatives of
// the key in the difference and in each scale. For a square it gives half of them.
#pragma once

#include <stdexcept>

#include "kernel.h"
#include "simd.h"

namespace optlik {

template <typename V>
struct Slopes {
  V difference;
  V scale;
  V second_scale;
};

template <typename V>
OPTLIK_INLINE V sign_of(V value) {
  V unless_positive = value < 0 ? V{} - 1 : V{};
  return value > 0 ? V{} + 1 : unless_positive;
}

// What most forms have.
struct FormDefaults {
  static constexpr bool kSquared = false;  // Whether the key is the distance's square.
  static constexpr bool kMaximum = false;  // Whether the key is the largest term, and not the sum.
  static constexpr int kScales = 1;        // The scales of each feature.
  static constexpr int kParts = 1;         // The numbers that add up to each coordinate.
};

struct L1 : FormDefaults {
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
  static constexpr bool kMaximum = true;
  template <typename V>
  static OPTLIK_INLINE V add(V key, V difference, V scale, V) {
    return larger(key, absolute(difference) * scale);
  }
};

struct Hamming : FormDefaults {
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
struct Capped : FormDefaults {
  static constexpr int kScales = 2;
  template <typename V>
  static OPTLIK_INLINE V add(V key, V difference, V scale, V second_scale) {
    V size = absolute(difference);
    V capped = smaller(size, splat<V>(T(kCap)));
    return mul_add(capped, second_scale, mul_add(size, scale, key));
  }
  template <typename V>
  static OPTLIK_INLINE Slopes<V> slopes(V difference, V scale, V second_scale) {
    V size = absolute(difference);
    V cap = splat<V>(T(kCap));
    V steepness = size < cap ? scale + second_scale : scale;
    return {steepness * sign_of(difference), size, smaller(size, cap)};
  }
};

struct L2 : FormDefaults {
  static constexpr bool kSquared = true;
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

// Bounds the relative error of a key over this many features.
//
// Its terms are not negative, so each rounding changes the key by at most eps / 2 of itself. A term
// passes at most two additions for each feature, which makes `count` eps. Its own difference, scale
// and square, and a last square root, add fewer than 16 roundings, which makes 8 eps.
template <typename T>
T relative_sum_error(int64_t count) {
  return kEpsilon<T> * T(count + 8);
}

inline bool is_euclidean(Form form) { return form == Form::kL2 || form == Form::kSplitL2; }

// Returns the coordinates of a point, each of which may have two parts.
template <typename T>
int64_t count_features(const Problem<T>& problem) {
  return problem.form == Form::kSplitL2 ? problem.width / 2 : problem.width;
}

// Returns the feature from which on the capped form has no second term. Other forms have none.
template <typename T>
int64_t count_capped_features(const Problem<T>& problem) {
  int64_t count = problem.form == Form::kCapped ? problem.width : 0;
  while (count > 0 && problem.scales[problem.width + count - 1] == 0) --count;
  return count;
}

// Calls `function` with the problem's form as a type. Each use compiles it seven times, so only
// the inner loops go through here.
template <typename T, typename Function>
void with_form(const Problem<T>& problem, Function function) {
  switch (problem.form) {
    case Form::kL1:
      return function(L1{});
    case Form::kL2:
      for (int64_t f = 0; f < problem.width; ++f) {
        if (problem.scales[f] != 1) return function(L2{});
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
