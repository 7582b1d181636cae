// Vectors as wide as the instruction set allows. Nothing else in the kernel names one.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define OPTLIK_INLINE inline __attribute__((always_inline))
#define OPTLIK_UNROLL _Pragma("GCC unroll 16")
#define OPTLIK_UNROLL_4 _Pragma("GCC unroll 4")

namespace optlik {

#if defined(__AVX512F__)
inline constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
inline constexpr int kVectorBytes = 32;
#else
inline constexpr int kVectorBytes = 16;
#endif

template <typename T>
struct VectorOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
};
template <typename T>
using Vector = typename VectorOf<T>::type;
template <typename T>
inline constexpr int kLanes = kVectorBytes / sizeof(T);
template <typename T>
using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

using Floats = Vector<float>;
using Doubles = Vector<double>;
using Ints = Vector<int32_t>;

// The functions below take a vector or a single number, so a formula is written once for both.
template <typename V, typename T>
OPTLIK_INLINE V load(const T* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <typename V, typename T>
OPTLIK_INLINE void store(T* to, V value) {
  std::memcpy(to, &value, sizeof value);
}

template <typename V, typename T>
OPTLIK_INLINE V splat(T value) {
  return value - V{};
}

template <typename V>
OPTLIK_INLINE V absolute(V value) {
  if constexpr (std::is_floating_point_v<V>) {
    return std::abs(value);
  } else {
    using Mask = decltype(value < value);
    return (V)((Mask)value & ~(Mask)(-V{}));
  }
}

template <typename V>
OPTLIK_INLINE V mul_add(V a, V b, V c) {
  return a * b + c;
}

template <typename V>
OPTLIK_INLINE V smaller(V a, V b) {
  return a < b ? a : b;
}

template <typename V>
OPTLIK_INLINE V larger(V a, V b) {
  return a > b ? a : b;
}

// `root` is a square root. `under` has a bit for each lane where `!(a >= b)`, NaN included.
#if defined(__AVX512F__)
OPTLIK_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
OPTLIK_INLINE Doubles mul_add(Doubles a, Doubles b, Doubles c) { return _mm512_fmadd_pd(a, b, c); }
OPTLIK_INLINE Floats root(Floats a) { return _mm512_maskz_sqrt_ps(0xffff, a); }
OPTLIK_INLINE Doubles root(Doubles a) { return _mm512_maskz_sqrt_pd(0xff, a); }
OPTLIK_INLINE unsigned under(Floats a, Floats b) { return _mm512_cmp_ps_mask(a, b, _CMP_NGE_UQ); }
OPTLIK_INLINE unsigned under(Doubles a, Doubles b) { return _mm512_cmp_pd_mask(a, b, _CMP_NGE_UQ); }
#elif defined(__AVX2__)
OPTLIK_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
OPTLIK_INLINE Doubles mul_add(Doubles a, Doubles b, Doubles c) { return _mm256_fmadd_pd(a, b, c); }
OPTLIK_INLINE Floats smaller(Floats a, Floats b) { return _mm256_min_ps(a, b); }
OPTLIK_INLINE Floats larger(Floats a, Floats b) { return _mm256_max_ps(a, b); }
OPTLIK_INLINE Floats root(Floats a) { return _mm256_sqrt_ps(a); }
OPTLIK_INLINE Doubles root(Doubles a) { return _mm256_sqrt_pd(a); }
OPTLIK_INLINE unsigned under(Floats a, Floats b) {
  return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_NGE_UQ));
}
OPTLIK_INLINE unsigned under(Doubles a, Doubles b) {
  return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_NGE_UQ));
}
#elif defined(__SSE2__)
OPTLIK_INLINE Floats root(Floats a) { return _mm_sqrt_ps(a); }
OPTLIK_INLINE Doubles root(Doubles a) { return _mm_sqrt_pd(a); }
OPTLIK_INLINE unsigned under(Floats a, Floats b) { return _mm_movemask_ps(_mm_cmpnge_ps(a, b)); }
OPTLIK_INLINE unsigned under(Doubles a, Doubles b) { return _mm_movemask_pd(_mm_cmpnge_pd(a, b)); }
#elif defined(__aarch64__)
OPTLIK_INLINE Floats mul_add(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
OPTLIK_INLINE Doubles mul_add(Doubles a, Doubles b, Doubles c) { return vfmaq_f64(c, a, b); }
OPTLIK_INLINE Floats root(Floats a) { return vsqrtq_f32(a); }
OPTLIK_INLINE Doubles root(Doubles a) { return vsqrtq_f64(a); }
OPTLIK_INLINE unsigned under(Floats a, Floats b) {
  return vaddvq_u32(vbicq_u32(uint32x4_t{1, 2, 4, 8}, vcgeq_f32(a, b)));
}
OPTLIK_INLINE unsigned under(Doubles a, Doubles b) {
  return vaddvq_u64(vbicq_u64(uint64x2_t{1, 2}, vcgeq_f64(a, b)));
}
#else
template <typename V>
OPTLIK_INLINE V root(V a) {
  for (unsigned lane = 0; lane < sizeof a / sizeof a[0]; ++lane) a[lane] = std::sqrt(a[lane]);
  return a;
}
template <typename V>
OPTLIK_INLINE unsigned under(V a, V b) {
  unsigned bits = 0;
  for (unsigned lane = 0; lane < sizeof a / sizeof a[0]; ++lane) {
    bits |= unsigned(!(a[lane] >= b[lane])) << lane;
  }
  return bits;
}
#endif

// The next few functions read each lane of `Ints` as two 16-bit halves, both below 2^15.
OPTLIK_INLINE Ints pair_maxima(Ints a, Ints b) {
  return (Ints)larger((Vector<int16_t>)a, (Vector<int16_t>)b);
}

OPTLIK_INLINE Ints pair_products(Ints a, Ints b) {
#if defined(__AVX512F__)
  return (Ints)_mm512_madd_epi16((__m512i)a, (__m512i)b);
#elif defined(__AVX2__)
  return (Ints)_mm256_madd_epi16((__m256i)a, (__m256i)b);
#elif defined(__SSE2__)
  return (Ints)_mm_madd_epi16((__m128i)a, (__m128i)b);
#elif defined(__aarch64__)
  int16x8_t x = (int16x8_t)a, y = (int16x8_t)b;
  return vpaddq_s32(vmull_s16(vget_low_s16(x), vget_low_s16(y)), vmull_high_s16(x, y));
#else
  return (a & 0xffff) * (b & 0xffff) + (a >> 16) * (b >> 16);
#endif
}

OPTLIK_INLINE Ints wrapping_add(Ints a, Ints b) {
  return (Ints)((Vector<uint32_t>)a + (Vector<uint32_t>)b);
}

// A bit for each lane where `a <= b`.
OPTLIK_INLINE unsigned at_most(Ints a, int32_t b) {
#if defined(__AVX512F__)
  return _mm512_cmple_epi32_mask((__m512i)a, _mm512_set1_epi32(b));
#elif defined(__AVX2__)
  return _mm256_movemask_ps((Floats)(a > b)) ^ 0xff;
#else
  return under((Floats)(a <= b), Floats{});  // A true lane reads as NaN, and a false one as 0.
#endif
}

template <typename T>
OPTLIK_INLINE Ints truncated(const T* values) {
  typedef T Wide __attribute__((vector_size(kLanes<int32_t> * sizeof(T))));
  Wide wide;
  std::memcpy(&wide, values, sizeof wide);
  return __builtin_convertvector(wide, Ints);
}

// Writes four rows as four adjacent columns: `to[f * stride + i] = rows[i][f]`.
template <typename T>
OPTLIK_INLINE void interleave(const T* const* rows, int64_t width, T* to, int64_t stride) {
  int64_t f = 0;
#if defined(__SSE2__)
  if constexpr (std::is_same_v<T, float>) {
    for (; f + 4 <= width; f += 4) {
      __m128 a = _mm_loadu_ps(rows[0] + f), b = _mm_loadu_ps(rows[1] + f);
      __m128 c = _mm_loadu_ps(rows[2] + f), d = _mm_loadu_ps(rows[3] + f);
      _MM_TRANSPOSE4_PS(a, b, c, d);
      T* at = to + f * stride;
      store(at, a), store(at + stride, b), store(at + 2 * stride, c), store(at + 3 * stride, d);
    }
  }
#endif
  for (; f < width; ++f) {
    for (int i = 0; i < 4; ++i) to[f * stride + i] = rows[i][f];
  }
}

// Combines the lanes in pairs.
template <typename T, typename Combine>
OPTLIK_INLINE T fold(Vector<T> vector, Combine combine) {
  T lanes[kLanes<T>];
  store(lanes, vector);
  OPTLIK_UNROLL
  for (int half = kLanes<T> / 2; half > 0; half /= 2) {
    OPTLIK_UNROLL
    for (int i = 0; i < half; ++i) lanes[i] = combine(lanes[i], lanes[i + half]);
  }
  return lanes[0];
}

template <typename T>
OPTLIK_INLINE T sum(Vector<T> vector) {
  return fold<T>(vector, [](T a, T b) { return a + b; });
}

// Calls `step(i, V{})` over [0, count), with whole vectors first and single numbers after.
template <typename T, typename Step>
OPTLIK_INLINE void for_lanes(int64_t count, Step step) {
  int64_t i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) step(i, Vector<T>{});
  for (; i < count; ++i) step(i, T{});
}

}  // namespace optlik
