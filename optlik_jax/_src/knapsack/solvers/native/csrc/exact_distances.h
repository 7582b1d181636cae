// Measures distances from differences, and offers the near rows to their queries' reservoirs.
//
// The scan, the filter, the tree and the backward pass all measure here, so they agree to the bit.
// Only small_classes.h measures in another way, and it hands a query back where that could matter.
#pragma once

#include <memory>
#include <vector>

#include "forms.h"
#include "reservoir.h"

namespace optlik {

// The most queries that share a pass over the rows. More would fall out of the first-level cache.
inline constexpr int kBatch = 128;

template <typename T>
struct Query {
  const T* x;
  Reservoir<T>* reservoir;
};

// What does not depend on the form. Only the inner loops are compiled for each one.
template <typename T>
class ExactDistances {
 public:
  static constexpr int kBlockVectors = kBlock / kLanes<T>;
  // This many (query, block) pairs are measured together.
  static constexpr int kTile = kIndependentSums / kBlockVectors;

  explicit ExactDistances(const Problem<T>& problem) : problem_(problem) {}
  virtual ~ExactDistances() = default;

  // Offers one block to some queries, and returns how many of them it came near.
  virtual int offer_to_all(int64_t block, int64_t next_block, const Query<T>* queries,
                           int count) const = 0;

  // Offers `kTile` blocks to one query.
  virtual void offer_blocks(const int64_t* blocks, Query<T> query) const = 0;

  // Writes the least keys that the rows in two boxes can have. A box is two corners.
  virtual void bound_boxes(const T* boxes, const T* x, T* keys) const = 0;

  // Offers one block to one query, and returns 1 if it came near.
  int offer_block(int64_t block, Query<T> query) const {
    return offer_panel(panel(block), slots(block), query);
  }

  // Offers up to a block of rows from anywhere. `rows` has room for a whole block.
  OPTLIK_NOINLINE void offer_rows(int32_t* rows, int count, Query<T> query) {
    gathered_.resize(problem_.width * kBlock);
    std::fill(rows + count, rows + kBlock, kNoRow);
    for (int first = 0; first < count; first += kInterleavedRows) {
      const T* points[kInterleavedRows];
      for (int i = 0; i < kInterleavedRows; ++i) {
        points[i] = problem_.point(rows[std::min(first + i, count - 1)]);
      }
      interleave(points, problem_.width, gathered_.data() + first, kBlock);
    }
    offer_panel(gathered_.data(), rows, query);
  }

  const T* panel(int64_t block) const {
    return problem_.index.panels + block * problem_.width * kBlock;
  }

  const int32_t* slots(int64_t block) const { return problem_.layout.slots + block * kBlock; }

  // Prefetches the share of a panel that falls to `size` of `count` queries, from `first` on.
  // Spread over a pass, the requests do not queue up.
  OPTLIK_INLINE void prefetch(int64_t block, int first, int size, int count) const {
    constexpr int kLine = kCacheLineBytes / sizeof(T);
    uint32_t num_lines = uint32_t(problem_.width * kBlock / kLine);
    uint32_t lines_each = (num_lines + count - 1) / count;  // Dividing in 32 bits is quicker.
    uint32_t end = std::min((first + size) * lines_each, num_lines);
    for (uint32_t line = first * lines_each; line < end; ++line) {
      prefetch_for_later(panel(block) + line * kLine);
    }
  }

 protected:
  virtual int offer_panel(const T* panel, const int32_t* slots, Query<T> query) const = 0;

  const Problem<T>& problem_;

 private:
  std::vector<T> gathered_;
};

template <typename T, typename F>
class FormDistances final : public ExactDistances<T> {
  using V = Vector<T>;
  using Base = ExactDistances<T>;
  using Base::kBlockVectors;
  using Base::kTile;

 public:
  explicit FormDistances(const Problem<T>& problem)
      : Base(problem),
        num_features_(count_features(problem)),
        scales_(problem.scales),
        second_scales_(problem.scales + (F::kScales - 1) * problem.width),
        num_capped_(count_capped_features(problem)) {}

  int offer_to_all(int64_t block, int64_t next_block, const Query<T>* queries,
                   int count) const override {
    const T* panel = this->panel(block);
    const int32_t* slots = this->slots(block);
    int num_near = 0;
    int q = 0;
    for (; q + kTile <= count; q += kTile) {
      this->prefetch(next_block, q, kTile, count);
      num_near += offer_tile<1, kTile>(&panel, &slots, queries + q);
    }
    this->prefetch(next_block, q, count - q, count);
    for (; q < count; ++q) num_near += offer_panel(panel, slots, queries[q]);
    return num_near;
  }

  void offer_blocks(const int64_t* blocks, Query<T> query) const override {
    const T* panels[kTile];
    const int32_t* slots[kTile];
    for (int i = 0; i < kTile; ++i) {
      panels[i] = this->panel(blocks[i]);
      slots[i] = this->slots(blocks[i]);
    }
    offer_tile<kTile, 1>(panels, slots, &query);
  }

  void bound_boxes(const T* boxes, const T* x, T* keys) const override {
    int64_t width = this->problem_.width;
    T sums[2] = {};
    for (int64_t f = 0; f < num_features_; ++f) {
      for (int side : {0, 1}) {
        const T* box = boxes + side * 2 * width;
        T nearest = smaller(larger(x[f], box[f]), box[width + f]);
        sums[side] = F::add(sums[side], x[f] - nearest, scales_[f], second_scales_[f]);
      }
    }
    // Each term here is at most that of any row in the box. But vectors fuse their multiplications
    // and single numbers do not, so the two sums round differently. See `relative_sum_error`.
    T shrinkage = 1 - 2 * relative_sum_error<T>(num_features_);
    for (int side : {0, 1}) keys[side] = sums[side] * shrinkage;
  }

 private:
  OPTLIK_NOINLINE int offer_panel(const T* panel, const int32_t* slots,
                                  Query<T> query) const override {
    return offer_tile<1, 1>(&panel, &slots, &query);
  }

  // Measures several blocks for one query, or one block for several. Returns the near pairs.
  template <int Blocks, int Queries>
  OPTLIK_INLINE int offer_tile(const T* const* panels, const int32_t* const* slots,
                               const Query<T>* queries) const {
    constexpr int kPairs = Blocks * Queries;
    V keys[kPairs][kBlockVectors] = {};
    if constexpr (F::kScales == 2) {
      add_terms<F, Blocks, Queries>(keys, panels, queries, 0, num_capped_);
      add_terms<L1, Blocks, Queries>(keys, panels, queries, num_capped_, num_features_);
    } else {
      add_terms<F, Blocks, Queries>(keys, panels, queries, 0, num_features_);
    }

    // Most pairs have no row under the limit, which one comparison a vector shows.
    unsigned near_pairs = 0;
    T stored_keys[kPairs][kBlock];
    OPTLIK_UNROLL
    for (int pair = 0; pair < kPairs; ++pair) {
      const Reservoir<T>& reservoir = *queries[pair % Queries].reservoir;
      V limit = splat<V>(F::kSquared ? reservoir.squared_limit() : reservoir.limit());
      unsigned near_lanes = 0;
      OPTLIK_UNROLL
      for (int v = 0; v < kBlockVectors; ++v) {
        near_lanes |= under(keys[pair][v], limit);
        store(stored_keys[pair] + v * kLanes<T>, keys[pair][v]);
      }
      near_pairs |= unsigned(near_lanes != 0) << pair;
    }

    for (unsigned rest = near_pairs; rest; rest = without_lowest_bit(rest)) {
      int pair = lowest_bit(rest);
      T* distances = stored_keys[pair];
      if constexpr (F::kSquared) {
        OPTLIK_UNROLL
        for (int i = 0; i < kBlock; i += kLanes<T>) {
          store(distances + i, root(load<V>(distances + i)));
        }
      }
      queries[pair % Queries].reservoir->offer(distances, slots[pair % Blocks]);
    }
    return count_bits(near_pairs);
  }

  // Adds the features from `begin` to `end`, in order, to the keys of a tile.
  template <typename Term, int Blocks, int Queries, int Pairs>
  OPTLIK_INLINE void add_terms(V (&keys)[Pairs][kBlockVectors], const T* const* panels,
                               const Query<T>* queries, int64_t begin, int64_t end) const {
    for (int64_t f = begin; f < end; ++f) {
      V scale = splat<V>(scales_[f]);
      V second_scale = splat<V>(second_scales_[f]);
      OPTLIK_UNROLL
      for (int pair = 0; pair < Pairs; ++pair) {
        const T* x = queries[pair % Queries].x;
        OPTLIK_UNROLL
        for (int v = 0; v < kBlockVectors; ++v) {
          const T* values = panels[pair % Blocks] + f * kBlock + v * kLanes<T>;
          V difference = load<V>(values) - x[f];
          if constexpr (F::kParts == 2) {
            difference += load<V>(values + num_features_ * kBlock) - x[num_features_ + f];
          }
          keys[pair][v] = Term::add(keys[pair][v], difference, scale, second_scale);
        }
      }
    }
  }

  int64_t num_features_;
  const T* scales_;
  const T* second_scales_;
  int64_t num_capped_;
};

template <typename T>
std::unique_ptr<ExactDistances<T>> make_exact_distances(const Problem<T>& problem) {
  std::unique_ptr<ExactDistances<T>> distances;
  with_form(problem,
            [&](auto form) { distances.reset(new FormDistances<T, decltype(form)>(problem)); });
  return distances;
}

}  // namespace optlik
