// Vectors as wide as the instruction set allows, and what else depends on the processor.
//
// No other file uses an instruction set by name. cpu.cc only asks which ones this CPU has.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define OPTLIK_INLINE inline __attribute__((always_inline))
// Keeps one copy of a function that is long or seldom called, which also shortens the build.
#define OPTLIK_NOINLINE __attribute__((noinline))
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

// Tiles are sized for this many. NEON has 32 too, but its tiles were never timed.
inline constexpr int kVectorRegisters = kVectorBytes == 64 ? 32 : 16;
// Two additions start in each cycle and take four, so this many sums keep the processor busy.
inline constexpr int kIndependentSums = 8;
inline constexpr int kCacheLineBytes = 64;

template <typename T>
inline constexpr T kInfinity = std::numeric_limits<T>::infinity();
template <typename T>
inline constexpr T kNaN = std::numeric_limits<T>::quiet_NaN();
template <typename T>
inline constexpr T kEpsilon = std::numeric_limits<T>::epsilon();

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
OPTLIK_INLINE void add_to(T* to, V value) {
  store(to, load<V>(to) + value);
}

// Puts a number in every lane. Subtracting 0 costs nothing, whereas adding it would change -0.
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
    Mask sign_bits = (Mask)(-V{});
    return (V)((Mask)value & ~sign_bits);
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

// Returns the number whose bits lie halfway between those of two non-negative ones. Their bits are
// in the same order as they are, so a bisection by this covers any range of sizes.
template <typename V>
OPTLIK_INLINE V halfway_in_bits(V low, V high) {
  using Integer = std::conditional_t<std::is_floating_point_v<V>, Bits<V>, decltype(low < high)>;
  Integer from = load<Integer>(&low);
  Integer middle = from + ((load<Integer>(&high) - from) >> 1);
  return load<V>(&middle);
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

// Returns whether a comparison holds in every lane.
template <typename Mask>
OPTLIK_INLINE bool all_lanes(Mask holds) {
  // A true lane reads as NaN, which is under 0, and a false one as 0.
  return under((Floats)~holds, Floats{}) == 0;
}

// The next few functions read each lane of `Ints` as two 16-bit halves, both below 2^15.
OPTLIK_INLINE Ints pair_maxima(Ints a, Ints b) {
  return (Ints)larger((Vector<int16_t>)a, (Vector<int16_t>)b);
}

OPTLIK_INLINE Ints pair_capped_differences(Ints a, Ints b, Ints caps) {
  using Halves = Vector<int16_t>;
  Halves differences = (Halves)a - (Halves)b;
  return (Ints)smaller(differences < 0 ? -differences : differences, (Halves)caps);
}

OPTLIK_INLINE Ints pair_products(Ints a, Ints b) {
#if defined(__AVX512F__)
  return (Ints)_mm512_madd_epi16((__m512i)a, (__m512i)b);
#elif defined(__AVX2__)
  return (Ints)_mm256_madd_epi16((__m256i)a, (__m256i)b);
#elif defined(__SSE2__)
  return (Ints)_mm_madd_epi16((__m128i)a, (__m128i)b);
#elif defined(__aarch64__)
  int16x8_t x = (int16x8_t)a;
  int16x8_t y = (int16x8_t)b;
  return vpaddq_s32(vmull_s16(vget_low_s16(x), vget_low_s16(y)), vmull_high_s16(x, y));
#else
  return (a & 0xffff) * (b & 0xffff) + (a >> 16) * (b >> 16);
#endif
}

// Adds each lane's halves, which here may use all their 16 bits.
OPTLIK_INLINE Ints sum_of_halves(Ints a) { return (a & 0xffff) + (a >> 16 & 0xffff); }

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

// Loads as many numbers as `Ints` has lanes, and rounds them towards 0.
template <typename T>
OPTLIK_INLINE Ints truncated(const T* values) {
  typedef T Wide __attribute__((vector_size(kLanes<int32_t> * sizeof(T))));
  Wide wide;
  std::memcpy(&wide, values, sizeof wide);
  return __builtin_convertvector(wide, Ints);
}

inline constexpr int kInterleavedRows = 4;

// Writes that many rows as adjacent columns: `to[f * stride + i] = rows[i][f]`.
template <typename T>
OPTLIK_INLINE void interleave(const T* const* rows, int64_t width, T* to, int64_t stride) {
  int64_t f = 0;
#if defined(__SSE2__)
  if constexpr (std::is_same_v<T, float>) {
    for (; f + 4 <= width; f += 4) {
      __m128 square[4];
      OPTLIK_UNROLL
      for (int i = 0; i < 4; ++i) square[i] = _mm_loadu_ps(rows[i] + f);
      _MM_TRANSPOSE4_PS(square[0], square[1], square[2], square[3]);
      OPTLIK_UNROLL
      for (int i = 0; i < 4; ++i) store(to + (f + i) * stride, square[i]);
    }
  }
#endif
  for (; f < width; ++f) {
    OPTLIK_UNROLL
    for (int i = 0; i < kInterleavedRows; ++i) to[f * stride + i] = rows[i][f];
  }
}

// Combines the lanes in pairs.
template <typename T, typename Combine>
OPTLIK_INLINE T reduce_lanes(Vector<T> vector, Combine combine) {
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
OPTLIK_INLINE T sum_of_lanes(Vector<T> vector) {
  return reduce_lanes<T>(vector, [](T a, T b) { return a + b; });
}

template <typename T>
OPTLIK_INLINE T least_lane(Vector<T> vector) {
  return reduce_lanes<T>(vector, [](T a, T b) { return smaller(a, b); });
}

template <typename T>
OPTLIK_INLINE T largest_lane(Vector<T> vector) {
  return reduce_lanes<T>(vector, [](T a, T b) { return larger(a, b); });
}

// Calls `step(i, V{})` over [0, count), with whole vectors first and single numbers after.
template <typename T, typename Step>
OPTLIK_INLINE void for_lanes(int64_t count, Step step) {
  int64_t i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) step(i, Vector<T>{});
  for (; i < count; ++i) step(i, T{});
}

// These walk over the set bits of a mask of lanes.
OPTLIK_INLINE int lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }
OPTLIK_INLINE int count_bits(unsigned bits) { return __builtin_popcount(bits); }
template <typename Unsigned>
OPTLIK_INLINE Unsigned without_lowest_bit(Unsigned bits) {
  return bits & (bits - 1);
}

// For each mask of eight lanes, the numbers of the lanes that are set, a byte each.
inline constexpr auto kSetLanes = [] {
  std::array<std::array<uint8_t, 8>, 256> table{};
  for (int bits = 0; bits < 256; ++bits) {
    int count = 0;
    for (int lane = 0; lane < 8; ++lane) {
      if (bits >> lane & 1) table[bits][count++] = uint8_t(lane);
    }
  }
  return table;
}();

// Copies those of `kCount` numbers whose bits are set to adjacent places, in order. All `kCount`
// places may be overwritten, and they may overlap the source if they start no later.
template <int kCount, typename T>
OPTLIK_INLINE void compress(const T* from, unsigned bits, T* to) {
#if defined(__AVX512F__)
  if constexpr (kCount == 16 && sizeof(T) == 4) {
    return store(to, _mm512_maskz_compress_epi32(__mmask16(bits), load<__m512i>(from)));
  }
#elif defined(__AVX2__)
  if constexpr (kCount == 8 && sizeof(T) == 4) {
    __m256i lanes = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(load<int64_t>(kSetLanes[bits].data())));
    return store(to, _mm256_permutevar8x32_epi32(load<__m256i>(from), lanes));
  }
#endif
  // Every number is written, and one that is left out is overwritten. A branch would be
  // mispredicted.
  OPTLIK_UNROLL
  for (int lane = 0; lane < kCount; ++lane) {
    *to = from[lane];
    to += bits >> lane & 1;
  }
}

// These ask for a line in the first-level cache, and in the second.
OPTLIK_INLINE void prefetch_now(const void* address) { __builtin_prefetch(address); }
OPTLIK_INLINE void prefetch_for_later(const void* address) { __builtin_prefetch(address, 0, 2); }

template <typename T>
OPTLIK_INLINE void prefetch_for_later(const T* values, int64_t count) {
  for (int64_t i = 0; i < count; i += kCacheLineBytes / sizeof(T)) prefetch_for_later(values + i);
}

}  // namespace optlik
