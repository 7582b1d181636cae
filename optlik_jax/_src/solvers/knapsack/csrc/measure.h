// Exact distances. Every path gets them from here, so they agree to the bit.
#pragma once

#include <vector>

#include "forms.h"
#include "selection.h"

namespace optlik {

// The most queries that share a pass over the rows.
inline constexpr int kBatch = 128;

template <typename T>
struct Query {
  const T* x;
  Selection<T>* selection;
};

template <typename T, typename F>
class Measure {
  using V = Vector<T>;
  static constexpr int kVectors = kBlock / kLanes<T>;

 public:
  // Queries whose keys stay in registers together: eight vectors hide the latency of addition.
  static constexpr int kTile = 8 / kVectors;

  explicit Measure(const Problem<T>& problem)
      : problem_(problem),
        features_(problem.width / F::kParts),
        scale_(problem.scale),
        second_scale_(problem.scale + (F::kScales - 1) * problem.width),
        two_scaled_(features_) {
    while (two_scaled_ > 0 && second_scale_[two_scaled_ - 1] == 0) --two_scaled_;
  }

  const T* panel(int64_t block) const {
    return problem_.index.panels + block * problem_.width * kBlock;
  }
  const int32_t* slots(int64_t block) const { return problem_.layout.slots + block * kBlock; }
  const T* point(int64_t row) const { return problem_.points + row * problem_.width; }

  // Asks for the share of a panel that falls to queries `first` to `first + size` out of `count`.
  // Spread over a pass, the requests do not queue up.
  OPTLIK_INLINE void prefetch(int64_t block, int first, int size, int count) const {
    constexpr int kLine = 64 / sizeof(T);
    uint32_t lines = uint32_t(problem_.width * kBlock / kLine), each = (lines + count - 1) / count;
    for (uint32_t i = first * each; i < std::min((first + size) * each, lines); ++i) {
      __builtin_prefetch(panel(block) + i * kLine, 0, 2);
    }
  }

  static OPTLIK_INLINE T key_limit(Query<T> query) {
    return F::kSquared ? query.selection->squared_limit : query.selection->limit;
  }

  // Offers one block to some queries, and returns how many of them it came near.
  OPTLIK_INLINE int block(int64_t block, int64_t next, const Query<T>* queries, int count) const {
    int near = 0, q = 0;
    for (; q + kTile <= count; q += kTile) {
      prefetch(next, q, kTile, count);
      const T* points = panel(block);
      const int32_t* rows = slots(block);
      near += tile<1, kTile>(&points, &rows, queries + q);
    }
    for (; q < count; ++q) prefetch(next, q, 1, count), near += this->block(block, queries[q]);
    return near;
  }

  int block(int64_t block, Query<T> query) const { return one(panel(block), slots(block), query); }

  // Offers `kTile` blocks to one query.
  void blocks(const int64_t* blocks, Query<T> query) const {
    const T* points[kTile];
    const int32_t* rows[kTile];
    for (int i = 0; i < kTile; ++i) points[i] = panel(blocks[i]), rows[i] = slots(blocks[i]);
    tile<kTile, 1>(points, rows, &query);
  }

  // Offers up to a block of rows from anywhere.
  void rows(int32_t* rows, int count, Query<T> query) {
    gathered_.resize(problem_.width * kBlock);
    std::fill(rows + count, rows + kBlock, -1);
    for (int first = 0; first < count; first += 4) {
      const T* points[4];
      for (int i = 0; i < 4; ++i) points[i] = point(rows[std::min(first + i, count - 1)]);
      interleave(points, problem_.width, gathered_.data() + first, kBlock);
    }
    one(gathered_.data(), rows, query);
  }

  // The least keys that the rows in two boxes can have. Each is a lowest and a highest corner.
  OPTLIK_INLINE void boxes(const T* boxes, const T* x, T* keys) const {
    keys[0] = keys[1] = 0;
    for (int64_t f = 0, width = problem_.width; f < features_; ++f) {
      for (int side : {0, 1}) {
        const T* box = boxes + side * 2 * width;
        T gap = x[f] - smaller(larger(x[f], box[f]), box[width + f]);
        keys[side] = F::add(keys[side], gap, scale_[f], second_scale_[f]);
      }
    }
    // A single number need not round as a vector's lanes do.
    for (int side : {0, 1})
      keys[side] *= 1 - 2 * std::numeric_limits<T>::epsilon() * T(features_ + 8);
  }

 private:
  __attribute__((noinline)) int one(const T* points, const int32_t* slots, Query<T> query) const {
    return tile<1, 1>(&points, &slots, &query);
  }

  // Several blocks for one query, or one block for several.
  template <int Blocks, int Queries>
  OPTLIK_INLINE int tile(const T* const* points, const int32_t* const* slots,
                         const Query<T>* queries) const {
    constexpr int R = Blocks * Queries;
    V keys[R][kVectors] = {};
    if constexpr (F::kScales == 2) {
      add<F, Blocks, Queries>(keys, points, queries, 0, two_scaled_);
      add<L1, Blocks, Queries>(keys, points, queries, two_scaled_, features_);
    } else {
      add<F, Blocks, Queries>(keys, points, queries, 0, features_);
    }
    unsigned near = 0;
    T found[R][kBlock];
    OPTLIK_UNROLL
    for (int r = 0; r < R; ++r) {
      unsigned bits = 0;
      OPTLIK_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        bits |= under(keys[r][v], splat<V>(key_limit(queries[r % Queries])));
        store(found[r] + v * kLanes<T>, keys[r][v]);
      }
      near |= unsigned(bits != 0) << r;
    }
    for (unsigned rest = near; rest; rest &= rest - 1) {
      int r = __builtin_ctz(rest);
      offer(found[r], slots[r % Blocks], *queries[r % Queries].selection);
    }
    return __builtin_popcount(near);
  }

  template <typename Term, int Blocks, int Queries, int R>
  OPTLIK_INLINE void add(V (&keys)[R][kVectors], const T* const* points, const Query<T>* queries,
                         int64_t begin, int64_t end) const {
    for (int64_t f = begin; f < end; ++f) {
      V scale = splat<V>(scale_[f]), second_scale = splat<V>(second_scale_[f]);
      OPTLIK_UNROLL
      for (int r = 0; r < R; ++r) {
        OPTLIK_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          const T* at = points[r % Blocks] + f * kBlock + v * kLanes<T>;
          V difference = load<V>(at) - queries[r % Queries].x[f];
          if constexpr (F::kParts == 2) {
            difference += load<V>(at + features_ * kBlock) - queries[r % Queries].x[features_ + f];
          }
          keys[r][v] = Term::add(keys[r][v], difference, scale, second_scale);
        }
      }
    }
  }

  __attribute__((noinline)) static void offer(T* keys, const int32_t* slots,
                                              Selection<T>& selection) {
    unsigned bits = 0;
    OPTLIK_UNROLL
    for (int i = 0; i < kBlock; i += kLanes<T>) {
      if constexpr (F::kSquared) store(keys + i, root(load<V>(keys + i)));
      bits |= under(load<V>(keys + i), splat<V>(selection.limit)) << i;
    }
    selection.offer(keys, slots, bits);
  }

  const Problem<T>& problem_;
  int64_t features_;
  const T *scale_, *second_scale_;
  int64_t two_scaled_;  // From this feature on, every second scale is 0.
  std::vector<T> gathered_;
};

}  // namespace optlik
