// Takes a few queries through one group's rows, and offers each the rows that may move.
#pragma once

#include <numeric>
#include <vector>

#include "index.h"
#include "measure.h"
#include "sieve.h"

namespace optlik {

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

// Tries a shortcut ever more rarely while it fails.
class Patience {
 public:
  bool allows() { return skip_ == 0 || (--skip_, false); }
  bool record(bool worked) {
    skip_ = worked ? 0 : wait_, wait_ = worked ? wait_ / 2 : std::min(4 * wait_ + 1, 1024);
    return worked;
  }

 private:
  int skip_ = 0, wait_ = 0;
};

// Computes the distances of form F: down the tree where it prunes, and otherwise in a scan.
template <typename T, typename F>
class PointSearch : public Search<T> {
  // Below these sizes a screen costs more to set up than it saves.
  static constexpr int kScreenedQueries = 12, kScreenedBlocks = 16;
  // Above this share of (query, block) pairs with a near row, blocks are measured whole.
  static constexpr float kSparse = 0.3f;

 public:
  explicit PointSearch(const Problem<T>& problem)
      : boxes_(problem.index.boxes),
        width_(problem.width),
        measure_(problem),
        sieve_(problem, measure_) {}

  void run(Span span, Query<T>* queries, int count) override {
    Query<T> unpruned[kBatch];
    int left = 0;
    // The tree gives up once it has cost about as much as the scan would.
    int64_t allowed = span.size() / (F::kScreened && count >= kScreenedQueries ? 12 : 4);
    for (int q = 0; q < count; ++q) {
      if (!try_tree(span, queries[q], allowed)) unpruned[left++] = queries[q];
    }
    if (left == 1) scan_alone(span, unpruned[0]);
    if (left > 1) scan(span, unpruned, left);
  }

 private:
  // Runs of adjacent blocks, since a lone query reads each only once and waits for memory.
  void scan_alone(Span span, Query<T> query) const {
    constexpr int kTile = Measure<T, F>::kTile, kRun = 8;
    Span runs{0, span.size() / (kTile * kRun)};
    ScatteredOrder order(runs);
    for (int64_t i = 0, run = 0; i < runs.end; ++i, run = order.after(run)) {
      for (int step = 0; step < kRun; ++step) {
        int64_t blocks[kTile];
        for (int j = 0; j < kTile; ++j) blocks[j] = span.begin + (run * kTile + j) * kRun + step;
        measure_.blocks(blocks, query);
      }
    }
    for (int64_t block = span.begin + runs.end * kTile * kRun; block < span.end; ++block) {
      measure_.block(block, query);
    }
  }

  void scan(Span span, const Query<T>* queries, int count) {
    ScatteredOrder order(span);
    int64_t done = 0, block = span.begin, measured_until = 0;
    bool screens = false, sifting = false;
    if constexpr (F::kScreened) {
      screens = count >= kScreenedQueries && span.size() >= kScreenedBlocks &&
                sieve_.begin(queries, count, block);
      if (screens && seeding_.allows()) done = seed(span, order, block, queries, count);
    }
    for (float share_near = done ? 0 : 1; done < span.size(); ++done) {
      int64_t next = order.after(block);
      int near = 0;
      if constexpr (F::kScreened) {
        bool sparse = screens && share_near < kSparse && done >= measured_until;
        if (sparse != sifting) sieve_.flush();
        if ((sifting = sparse)) near = sieve_.sift(block, next);
        // A grid that is too coarse for these rows passes far more than are near.
        if (near > count) measured_until = done + 64 * near / count;
      }
      if (!sifting) near = measure_.block(block, next, queries, count);
      share_near += 0.125f * (float(near) / float(count) - share_near);
      block = next;
    }
    if constexpr (F::kScreened) {
      if (sifting) sieve_.flush();
    }
  }

  // Returns how many blocks are done, and moves `block` past them.
  int64_t seed(Span span, ScatteredOrder order, int64_t& block, const Query<T>* queries,
               int count) {
    constexpr int kMost = Sieve<T, F>::kSeedBlocks;
    int64_t blocks[2 * kMost + 1] = {block};
    int size = span.size() <= 2 * kMost ? int(span.size()) : kMost;
    for (int i = 0; i < size; ++i) blocks[i + 1] = order.after(blocks[i]);
    if (seeding_.record(sieve_.seed(blocks, size))) return block = blocks[size], size;
    sieve_.forget();
    for (int q = 0; q < count; ++q) queries[q].selection->restart();
    return 0;
  }

  bool try_tree(Span span, Query<T> query, int64_t allowed) {
    if (!boxes_ || allowed < 8 || !pruning_.allows()) return false;
    blocks_allowed_ = allowed;
    descend(span, query);
    if (pruning_.record(blocks_allowed_ >= 0)) return true;
    query.selection->restart();
    return false;
  }

  void descend(Span node, Query<T> query) {
    if (node.is_leaf()) {
      for (int64_t block = node.begin; block < node.end; ++block) measure_.block(block, query);
      blocks_allowed_ -= node.size();
      return;
    }
    T keys[2];
    measure_.boxes(boxes_ + node.middle() * 4 * width_, query.x, keys);
    int nearer = keys[1] < keys[0];
    for (int side : {nearer, 1 - nearer}) {
      if (blocks_allowed_ < 0 || keys[side] >= measure_.key_limit(query)) return;
      descend(node.child(side), query);
    }
  }

  const T* boxes_;
  int64_t width_, blocks_allowed_ = 0;
  Measure<T, F> measure_;
  Sieve<T, F> sieve_;
  Patience pruning_, seeding_;
};

template <typename T>
std::unique_ptr<Search<T>> make_search(const Problem<T>& problem) {
  if (problem.form == Form::kGiven) return std::make_unique<GivenSearch<T>>(problem.layout);
  std::unique_ptr<Search<T>> search;
  with_form(problem,
            [&](auto form) { search = std::make_unique<PointSearch<T, decltype(form)>>(problem); });
  return search;
}

}  // namespace optlik
