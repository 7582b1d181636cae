// Takes a batch of queries through one class's rows, and offers each the rows that may move.
#pragma once

#include <memory>
#include <numeric>

#include "candidate_filter.h"
#include "exact_distances.h"
#include "layout.h"

namespace optlik {

// Visits a span in steps of its length over the golden ratio, which spreads the visits most evenly.
// Rows that are sorted, even farthest first, then lower the limit as fast as shuffled ones.
class ScatteredOrder {
  static constexpr double kInverseGoldenRatio = 0.618;

 public:
  explicit ScatteredOrder(Span span)
      : span_(span), step_(int64_t(kInverseGoldenRatio * span.size())) {
    // With no common factor, the steps reach every block once.
    while (span.size() > 0 && std::gcd(step_, span.size()) != 1) ++step_;
  }

  int64_t after(int64_t block) const {
    return block + step_ < span_.end ? block + step_ : block + step_ - span_.size();
  }

 private:
  Span span_;
  int64_t step_;
};

// Tries a shortcut ever more rarely while it fails.
class Backoff {
  // Failures then cost about a thousandth of the time. Neither number was tuned.
  static constexpr int kGrowth = 4;
  static constexpr int kLongestWait = 1024;

 public:
  bool should_try() {
    if (turns_to_skip_ == 0) return true;
    --turns_to_skip_;
    return false;
  }

  void record(bool worked) {
    turns_to_skip_ = worked ? 0 : wait_;
    wait_ = worked ? wait_ / 2 : std::min(kGrowth * wait_ + 1, kLongestWait);
  }

 private:
  int turns_to_skip_ = 0;
  int wait_ = 0;
};

template <typename T>
class Scan {
 public:
  virtual ~Scan() = default;
  virtual void run(Span span, const Query<T>* queries, int count, Stats& stats) = 0;
};

// Reads distances that the caller computed.
template <typename T>
class GivenScan final : public Scan<T> {
  // Each distance comes from memory and is read only once, so adjacent blocks are read in runs of
  // up to 4 KiB. Enough runs remain to be scattered.
  static constexpr int64_t kLongestRun = 64;
  static constexpr int64_t kFewestRuns = 32;

 public:
  explicit GivenScan(const Layout& layout) : slots_(layout.slots) {}

  void run(Span span, const Query<T>* queries, int count, Stats& stats) override {
    int64_t length = std::clamp<int64_t>(span.size() / kFewestRuns, 1, kLongestRun);
    Span runs{0, ceil_div(span.size(), length)};
    ScatteredOrder order(runs);
    for (int q = 0; q < count; ++q) {
      int64_t run = 0;
      for (int64_t done = 0; done < runs.size(); ++done) {
        int64_t begin = span.begin + run * length;
        int64_t end = std::min(begin + length, span.end);
        for (int64_t block = begin; block < end; ++block) offer_block(block, queries[q]);
        run = order.after(run);
      }
    }
    stats.scanned += count;
  }

 private:
  OPTLIK_INLINE void offer_block(int64_t block, Query<T> query) const {
    const int32_t* slots = slots_ + block * kBlock;
    // A class's rows increase, so the two ends show that all are adjacent.
    if (slots[0] >= 0 && slots[kBlock - 1] == slots[0] + kBlock - 1) {
      query.reservoir->offer(query.x + slots[0], slots);
      return;
    }
    T distances[kBlock];
    for (int i = 0; i < kBlock; ++i) distances[i] = query.x[row_of(slots[i])];
    query.reservoir->offer(distances, slots);
  }

  const int32_t* slots_;
};

// Measures the distances: down the tree where that prunes, and otherwise block by block.
template <typename T, bool kSquared>
class PointScan final : public Scan<T> {
  using Filter = CandidateFilter<T, kSquared>;

  // These were timed on benchmarks/inference.py and benchmarks/latency.py.
  //
  // Below these sizes a filter costs more to set up than it saves.
  static constexpr int kMinFilteredQueries = 12;
  static constexpr int kMinFilteredBlocks = 16;
  // Above this share of (query, block) pairs with a near row, blocks are measured whole. The share
  // is a moving average, in which the last block has this weight.
  static constexpr float kMaxShareNear = 0.3f;
  static constexpr float kSmoothing = 0.125f;
  // For each row a query that passes the filter in one block, this many are then measured whole.
  static constexpr int kPenaltyBlocks = 64;
  // A block costs the tree about this many times what it costs a plain or a filtered scan.
  static constexpr int kTreeOverScan = 4;
  static constexpr int kTreeOverFilter = 12;
  // The tree is not tried unless it may visit this many blocks.
  static constexpr int kMinTreeBlocks = 8;
  // A lone query reads each block only once and waits for memory, so it takes runs of this many.
  static constexpr int kLoneRun = 8;

 public:
  explicit PointScan(const Problem<T>& problem)
      : boxes_(problem.index.boxes),
        width_(problem.width),
        has_bound_(kSquared || problem.form == Form::kL1 || problem.form == Form::kCapped),
        exact_(make_exact_distances(problem)),
        filter_(problem, *exact_) {}

  void run(Span span, const Query<T>* queries, int count, Stats& stats) override {
    // The tree gives up once it has cost about as much as the scan would.
    bool may_filter = has_bound_ && count >= kMinFilteredQueries;
    int64_t tree_blocks = span.size() / (may_filter ? kTreeOverFilter : kTreeOverScan);
    Query<T> unsolved[kBatch];
    int num_unsolved = 0;
    for (int q = 0; q < count; ++q) {
      if (!try_tree(span, queries[q], tree_blocks)) unsolved[num_unsolved++] = queries[q];
    }
    stats.tree += count - num_unsolved;

    bool was_filtered = false;
    if (num_unsolved == 1) scan_alone(span, unsolved[0]);
    if (num_unsolved > 1) was_filtered = scan_together(span, unsolved, num_unsolved);
    (was_filtered ? stats.filtered : stats.scanned) += num_unsolved;
  }

 private:
  void scan_alone(Span span, Query<T> query) const {
    constexpr int kTile = ExactDistances<T>::kTile;
    constexpr int kStretch = kTile * kLoneRun;  // A tile takes one block from each of its runs.
    Span stretches{0, span.size() / kStretch};
    ScatteredOrder order(stretches);
    int64_t stretch = 0;
    for (int64_t done = 0; done < stretches.size(); ++done) {
      int64_t first = span.begin + stretch * kStretch;
      for (int step = 0; step < kLoneRun; ++step) {
        int64_t blocks[kTile];
        for (int i = 0; i < kTile; ++i) blocks[i] = first + i * kLoneRun + step;
        exact_->offer_blocks(blocks, query);
      }
      stretch = order.after(stretch);
    }
    for (int64_t block = span.begin + stretches.size() * kStretch; block < span.end; ++block) {
      exact_->offer_block(block, query);
    }
  }

  // Filters the blocks while few rows are near, and otherwise measures them whole. Returns whether
  // most were filtered.
  bool scan_together(Span span, const Query<T>* queries, int count) {
    ScatteredOrder order(span);
    int64_t block = span.begin;
    bool can_filter = has_bound_ && count >= kMinFilteredQueries &&
                      span.size() >= kMinFilteredBlocks && filter_.start(queries, count, block);
    int64_t num_seeded = can_filter ? try_seeding(span, order, queries, count) : 0;
    for (int64_t done = 0; done < num_seeded; ++done) block = order.after(block);

    int64_t num_filtered = num_seeded;
    float share_near = num_seeded > 0 ? 0 : 1;
    int64_t penalty_ends = 0;
    bool is_filtering = false;
    for (int64_t done = num_seeded; done < span.size(); ++done) {
      bool should_filter = can_filter && share_near < kMaxShareNear && done >= penalty_ends;
      if (should_filter != is_filtering) filter_.flush();
      is_filtering = should_filter;

      int64_t next_block = order.after(block);
      int num_near = is_filtering ? filter_.filter(block, next_block)
                                  : exact_->offer_to_all(block, next_block, queries, count);
      // A bound that is too loose for these rows passes far more than are near.
      if (num_near > count) penalty_ends = done + kPenaltyBlocks * num_near / count;
      share_near += kSmoothing * (float(num_near) / float(count) - share_near);
      num_filtered += is_filtering;
      block = next_block;
    }
    if (is_filtering) filter_.flush();
    return 2 * num_filtered > span.size();
  }

  // Returns how many of the first blocks in the order are done.
  int64_t try_seeding(Span span, ScatteredOrder order, const Query<T>* queries, int count) {
    if (!seeding_.should_try()) return 0;
    // A class that is little longer than the seeds is seeded whole.
    constexpr int kMaxBlocks = 2 * Filter::kSeedBlocks;
    int num_blocks = span.size() <= kMaxBlocks ? int(span.size()) : Filter::kSeedBlocks;
    int64_t blocks[kMaxBlocks] = {span.begin};
    for (int i = 1; i < num_blocks; ++i) blocks[i] = order.after(blocks[i - 1]);

    bool worked = filter_.seed(blocks, num_blocks);
    seeding_.record(worked);
    if (worked) return num_blocks;
    filter_.drop_waiting_rows();
    for (int q = 0; q < count; ++q) queries[q].reservoir->restart();
    return 0;
  }

  // Returns whether the tree offered the query all its rows, within this many blocks.
  bool try_tree(Span span, Query<T> query, int64_t max_blocks) {
    if (!boxes_ || max_blocks < kMinTreeBlocks || !pruning_.should_try()) return false;
    tree_blocks_left_ = max_blocks;
    descend(span, query);
    bool worked = tree_blocks_left_ >= 0;
    pruning_.record(worked);
    if (!worked) query.reservoir->restart();
    return worked;
  }

  OPTLIK_NOINLINE void descend(Span node, Query<T> query) {
    if (node.is_leaf()) {
      for (int64_t block = node.begin; block < node.end; ++block) exact_->offer_block(block, query);
      tree_blocks_left_ -= node.size();
      return;
    }
    T least_keys[2];
    exact_->bound_boxes(boxes_ + node.middle() * 4 * width_, query.x, least_keys);
    int nearer = least_keys[1] < least_keys[0];
    for (int side : {nearer, 1 - nearer}) {
      T limit = kSquared ? query.reservoir->squared_limit() : query.reservoir->limit();
      if (tree_blocks_left_ < 0 || least_keys[side] >= limit) return;
      descend(node.child(side), query);
    }
  }

  const T* boxes_;
  int64_t width_;
  bool has_bound_;
  std::unique_ptr<ExactDistances<T>> exact_;
  Filter filter_;
  Backoff pruning_;
  Backoff seeding_;
  int64_t tree_blocks_left_ = 0;
};

// One thread's scan, and a reservoir for each query of a batch.
template <typename T>
class Scanner {
 public:
  // The candidates that a batch should hold at most, which is 12 MiB in float32.
  static constexpr int64_t kMaxCandidates = 1 << 20;

  Reservoir<T> reservoirs[kBatch];
  Stats stats;

  // Fills the first `count` reservoirs, which have been started, for these queries.
  void run(const Problem<T>& problem, Span span, const int64_t* queries, int count) {
    if (!scan_) scan_ = make_scan(problem);
    Query<T> batch[kBatch];
    for (int i = 0; i < count; ++i) batch[i] = {problem.query(queries[i]), &reservoirs[i]};
    scan_->run(span, batch, count, stats);
  }

  // Frees the large buffers from this place in the batch on, so that unused ones do not add up.
  void release_from(int64_t first) {
    for (int64_t i = first; i < kBatch; ++i) {
      if (reservoirs[i].capacity() > kMaxCandidates / kBatch) reservoirs[i].release();
    }
  }

 private:
  static std::unique_ptr<Scan<T>> make_scan(const Problem<T>& problem) {
    if (problem.form == Form::kGiven) return std::make_unique<GivenScan<T>>(problem.layout);
    if (is_euclidean(problem.form)) return std::make_unique<PointScan<T, true>>(problem);
    return std::make_unique<PointScan<T, false>>(problem);
  }

  std::unique_ptr<Scan<T>> scan_;
};

}  // namespace optlik
