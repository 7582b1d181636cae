// Takes a few queries through one group's rows, and offers each the rows that may move.
#pragma once

#include <numeric>
#include <vector>

#include "forms.h"
#include "index.h"
#include "selection.h"

namespace optlik {

// The most queries that share a pass over the rows.
inline constexpr int kBatch = 64;

template <typename T>
struct Query {
  const T* x;
  Selection<T>* selection;
};

// Visits a span in steps of about 0.62 of its length. Rows that are sorted, even farthest first,
// then lower the limit as fast as shuffled ones.
class ScatteredOrder {
 public:
  explicit ScatteredOrder(Span span) : span_(span), step_(int64_t(0.618 * span.size())) {
    while (span.size() > 0 && std::gcd(step_, span.size()) != 1) ++step_;
  }
  int64_t after(int64_t block) const {
    return block + step_ < span_.end ? block + step_ : block + step_ - span_.size();
  }

 private:
  Span span_;
  int64_t step_;
};

template <typename T>
class Search {
 public:
  virtual ~Search() = default;
  virtual void run(Span span, Query<T>* queries, int count) = 0;
};

// Reads distances that the caller computed.
template <typename T>
class GivenSearch : public Search<T> {
 public:
  explicit GivenSearch(const Layout& layout) : slots_(layout.slots) {}

  void run(Span span, Query<T>* queries, int count) override {
    // Runs of blocks, since each distance comes from memory and is read only once.
    int64_t run = std::clamp<int64_t>(span.size() / 32, 1, 64);
    Span runs{0, ceil_div(span.size(), run)};
    ScatteredOrder order(runs);
    for (int q = 0; q < count; ++q) {
      for (int64_t i = 0, at = 0; i < runs.end; ++i, at = order.after(at)) {
        int64_t begin = span.begin + at * run, end = std::min(begin + run, span.end);
        for (int64_t block = begin; block < end; ++block) visit(block, queries[q]);
      }
    }
  }

 private:
  OPTLIK_INLINE void visit(int64_t block, Query<T> query) const {
    using V = Vector<T>;
    const int32_t* slots = slots_ + block * kBlock;
    const T* distances = query.x + slots[0];
    T gathered[kBlock];
    // A group's rows increase, so these two ends show that all are adjacent.
    if (slots[kBlock - 1] != slots[0] + kBlock - 1) {
      for (int i = 0; i < kBlock; ++i) gathered[i] = query.x[slots[i] < 0 ? ~slots[i] : slots[i]];
      distances = gathered;
    }
    unsigned bits = 0;
    for (int i = 0; i < kBlock; i += kLanes<T>) {
      bits |= under(load<V>(distances + i), splat<V>(query.selection->limit)) << i;
    }
    if (bits) query.selection->offer(distances, slots, bits);
  }

  const int32_t* slots_;
};

// Computes the distances of form F. Every path gets them from `measure`, so they agree to the bit.
template <typename T, typename F>
class PointSearch : public Search<T> {
  using V = Vector<T>;
  static constexpr int kVectors = kBlock / kLanes<T>;
  // Queries whose keys stay in registers together: eight vectors hide the latency of addition.
  static constexpr int kTile = 8 / kVectors;
  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();

 public:
  explicit PointSearch(const Problem<T>& problem)
      : slots_(problem.layout.slots), index_(problem.index), width_(problem.width),
        features_(problem.width / F::kParts), scale_(problem.scale),
        second_scale_(problem.scale + (F::kScales - 1) * problem.width) {}

  void run(Span span, Query<T>* queries, int count) override {
    Query<T> unpruned[kBatch];
    int left = 0;
    for (int q = 0; q < count; ++q) {
      if (!try_tree(span, queries[q])) unpruned[left++] = queries[q];
    }
    if (left > 0) scan(span, unpruned, left);
  }

 private:
  const T* panel(int64_t block) const { return index_.panels + block * width_ * kBlock; }

  static OPTLIK_INLINE T key_limit(Query<T> query) {
    return F::kSquared ? query.selection->squared_limit : query.selection->limit;
  }

  // Offers one block to `R` queries, and returns how many of them it came near.
  template <int R>
  OPTLIK_INLINE int measure(int64_t block, const Query<T>* queries) const {
    const T* points = panel(block);
    V keys[R][kVectors] = {};
    for (int64_t f = 0; f < features_; ++f) {
      V scale = splat<V>(scale_[f]), second_scale = splat<V>(second_scale_[f]);
      OPTLIK_UNROLL
      for (int r = 0; r < R; ++r) {
        OPTLIK_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          const T* at = points + f * kBlock + v * kLanes<T>;
          V difference = load<V>(at) - queries[r].x[f];
          if constexpr (F::kParts == 2) {
            difference += load<V>(at + features_ * kBlock) - queries[r].x[features_ + f];
          }
          keys[r][v] = F::add(keys[r][v], difference, scale, second_scale);
        }
      }
    }
    unsigned near = 0;
    T found[R][kBlock];
    OPTLIK_UNROLL
    for (int r = 0; r < R; ++r) {
      unsigned bits = 0;
      OPTLIK_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        bits |= under(keys[r][v], splat<V>(key_limit(queries[r])));
        store(found[r] + v * kLanes<T>, keys[r][v]);
      }
      near |= unsigned(bits != 0) << r;
    }
    for (unsigned rest = near; rest; rest &= rest - 1) {
      int r = __builtin_ctz(rest);
      offer(found[r], block, *queries[r].selection);
    }
    return __builtin_popcount(near);
  }

  __attribute__((noinline)) void offer(T* keys, int64_t block, Selection<T>& selection) const {
    unsigned bits = 0;
    OPTLIK_UNROLL
    for (int i = 0; i < kBlock; i += kLanes<T>) {
      if constexpr (F::kSquared) store(keys + i, root(load<V>(keys + i)));
      bits |= under(load<V>(keys + i), splat<V>(selection.limit)) << i;
    }
    selection.offer(keys, slots_ + block * kBlock, bits);
  }

  __attribute__((noinline)) int measure_one(int64_t block, const Query<T>* query) const {
    return measure<1>(block, query);
  }

  void scan(Span span, const Query<T>* queries, int count) {
    bool may_screen = F::kSquared && count >= 4 * kTile;
    if (may_screen) prepare_screen(queries, count);
    ScatteredOrder order(span);
    int tiled = count - count % kTile;
    float share_near = 1;
    for (int64_t i = 0, block = span.begin; i < span.size(); ++i) {
      int64_t next = order.after(block);
      for (int64_t f = 0; f < std::min<int64_t>(width_, 16); ++f) {
        __builtin_prefetch(panel(next) + f * kBlock);
      }
      int near = 0;
      if (may_screen && share_near < 0.06f) {
        near = screen(block, queries, tiled);
      } else {
        for (int q = 0; q < tiled; q += kTile) near += measure<kTile>(block, queries + q);
      }
      for (int q = tiled; q < count; ++q) near += measure_one(block, queries + q);
      share_near += 0.25f * (float(near) / float(count) - share_near);
      block = next;
    }
  }

  // The share of the squared norms that rounding can take from a product form of the distance.
  T trusted_share() const { return 1 - 2 * kEpsilon * T(features_ + 8); }

  void prepare_screen(const Query<T>* queries, int count) {
    scaled_.resize(ceil_div(count, kTile) * kTile * features_);
    for (int q = 0; q < count; ++q) {
      T norm = 0, *scaled = &scaled_[(q - q % kTile) * features_ + q % kTile];
      for (int64_t f = 0; f < features_; ++f) {
        T value = queries[q].x[f] * scale_[f];
        norm += value * value, scaled[f * kTile] = -2 * value * scale_[f];
      }
      norms_[q] = norm * trusted_share() + (norm - norm);  // An overflow gives NaN, which passes.
    }
  }

  // Rules a block out by |p|^2 + |x|^2 - 2 p.x, at one operation a feature. The form cancels, so
  // it only bounds the key from below, and whatever it cannot rule out is measured.
  int screen(int64_t block, const Query<T>* queries, int count) const {
    const T* points = panel(block);
    V norms[kVectors] = {};
    for (int64_t f = 0; f < features_; ++f) {
      OPTLIK_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        V value = load<V>(points + f * kBlock + v * kLanes<T>) * scale_[f];
        norms[v] = mul_add(value, value, norms[v]);
      }
    }
    for (V& norm : norms) norm = norm * trusted_share() + (norm - norm);
    int near = 0;
    for (int q = 0; q < count; q += kTile) {
      const T* scaled = &scaled_[q * features_];
      V keys[kTile][kVectors];
      OPTLIK_UNROLL
      for (int r = 0; r < kTile; ++r) {
        OPTLIK_UNROLL
        for (int v = 0; v < kVectors; ++v) keys[r][v] = norms[v] + norms_[q + r];
      }
      for (int64_t f = 0; f < features_; ++f) {
        OPTLIK_UNROLL
        for (int r = 0; r < kTile; ++r) {
          OPTLIK_UNROLL
          for (int v = 0; v < kVectors; ++v) {
            V point = load<V>(points + f * kBlock + v * kLanes<T>);
            keys[r][v] = mul_add(point, splat<V>(scaled[f * kTile + r]), keys[r][v]);
          }
        }
      }
      unsigned suspects = 0;
      OPTLIK_UNROLL
      for (int r = 0; r < kTile; ++r) {
        unsigned bits = 0;
        OPTLIK_UNROLL
        for (V key : keys[r]) bits |= under(key, splat<V>(key_limit(queries[q + r])));
        suspects |= unsigned(bits != 0) << r;
      }
      for (; suspects; suspects &= suspects - 1, ++near) {
        measure_one(block, queries + q + __builtin_ctz(suspects));
      }
    }
    return near;
  }

  // Gives up once the tree has cost about as much as the scan, and then tries it ever more rarely.
  bool try_tree(Span span, Query<T> query) {
    if (!index_.boxes || span.size() < 32) return false;
    if (skip_ > 0) return --skip_, false;
    blocks_allowed_ = span.size() / 4;
    descend(span, query);
    if (blocks_allowed_ >= 0) return patience_ /= 2, true;
    skip_ = patience_, patience_ = std::min(4 * patience_ + 1, 1024);
    query.selection->restart();
    return false;
  }

  void descend(Span node, Query<T> query) {
    if (node.is_leaf()) {
      for (int64_t block = node.begin; block < node.end; ++block) measure<1>(block, &query);
      blocks_allowed_ -= node.size();
      return;
    }
    const T* boxes = index_.boxes + node.middle() * 4 * width_;
    T keys[2] = {};
    for (int64_t f = 0; f < features_; ++f) {
      for (int side : {0, 1}) {
        const T *box = boxes + side * 2 * width_, x = query.x[f];
        T gap = x - smaller(larger(x, box[f]), box[width_ + f]);
        keys[side] = F::add(keys[side], gap, scale_[f], second_scale_[f]);
      }
    }
    int nearer = keys[1] < keys[0];
    T margin = trusted_share();
    for (int side : {nearer, 1 - nearer}) {
      if (blocks_allowed_ < 0 || keys[side] * margin >= key_limit(query)) return;
      descend(node.child(side), query);
    }
  }

  const int32_t* slots_;
  Index<T> index_;
  int64_t width_, features_;
  const T *scale_, *second_scale_;
  std::vector<T> scaled_;
  T norms_[kBatch];
  int64_t blocks_allowed_ = 0;
  int skip_ = 0, patience_ = 0;
};

template <typename T>
std::unique_ptr<Search<T>> make_search(const Problem<T>& problem) {
  if (problem.form == Form::kGiven) return std::make_unique<GivenSearch<T>>(problem.layout);
  std::unique_ptr<Search<T>> search;
  with_form(problem, [&](auto form) {
    search = std::make_unique<PointSearch<T, decltype(form)>>(problem);
  });
  return search;
}

}  // namespace optlik
