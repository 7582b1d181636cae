// Arranges points for the scan: feature by feature in panels, and for few features as a k-d tree.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "layout.h"
#include "parallel.h"
#include "simd.h"

namespace optlik {

template <typename T>
class IndexBuilder {
  // These three only share out the work, and were not tuned. Moving a number costs about as much
  // as this many operations, a task packs this many columns of blocks, and each thread gets this
  // many subtrees.
  static constexpr double kOperationsPerNumber = 8;
  static constexpr int64_t kTaskColumns = 4096;
  static constexpr int kSubtreesPerWorker = 8;
  // The widest feature of a node is estimated from about this many pairs of rows.
  static constexpr int64_t kSampledPairs = 32;

  // Rows beside their values in the feature that splits them.
  using KeyedRows = std::vector<std::pair<T, int32_t>>;

 public:
  IndexBuilder(const T* points, int64_t width, const T* scales, int32_t* slots, T* panels, T* boxes)
      : points_(points),
        width_(width),
        scales_(scales),
        slots_(slots),
        panels_(panels),
        boxes_(boxes) {}

  void build(const Layout& layout, const Threads& threads) {
    int64_t num_slots = layout.num_blocks * kBlock;
    int num_workers = workers_for(threads, kOperationsPerNumber * num_slots * width_);
    std::vector<Span> classes = class_spans(layout);
    std::copy_n(layout.slots, num_slots, slots_);
    if (boxes_) order_as_trees(classes, threads, num_workers);

    int64_t run = ceil_div(kTaskColumns, std::max<int64_t>(width_, 1));
    parallel_for(threads, num_workers, ceil_div(layout.num_blocks, run), [&](int64_t task, int) {
      int64_t end = std::min(layout.num_blocks, (task + 1) * run);
      for (int64_t block = task * run; block < end; ++block) pack(block);
    });
    if (!boxes_) return;

    std::fill_n(boxes_, layout.num_blocks * 4 * width_, T{});
    parallel_for(threads, num_workers, layout.num_classes, [&](int64_t label, int) {
      std::vector<T> root_box(2 * width_);
      enclose(classes[label], root_box.data());
    });
  }

 private:
  // Splits level by level while the nodes are few, so that every thread has work.
  void order_as_trees(std::vector<Span> nodes, const Threads& threads, int num_workers) {
    std::vector<KeyedRows> scratch(num_workers);
    for (int breadth = 1; breadth < kSubtreesPerWorker * num_workers; breadth *= 2) {
      parallel_for(threads, num_workers, nodes.size(),
                   [&](int64_t i, int worker) { split(nodes[i], scratch[worker]); });
      std::vector<Span> children;
      for (Span node : nodes) {
        if (node.is_leaf()) continue;
        children.push_back(node.child(0));
        children.push_back(node.child(1));
      }
      nodes = std::move(children);
    }
    parallel_for(threads, num_workers, nodes.size(),
                 [&](int64_t i, int worker) { split_to_leaves(nodes[i], scratch[worker]); });
  }

  OPTLIK_NOINLINE void split_to_leaves(Span node, KeyedRows& keyed) {
    if (node.is_leaf()) return;
    split(node, keyed);
    split_to_leaves(node.child(0), keyed);
    split_to_leaves(node.child(1), keyed);
  }

  // Gives the first child the rows that are lowest in the node's widest feature.
  OPTLIK_NOINLINE void split(Span node, KeyedRows& keyed) {
    if (node.is_leaf()) return;
    int32_t* rows = slots_ + node.begin * kBlock;
    int64_t count = node.size() * kBlock;
    while (rows[count - 1] < 0) --count;

    int64_t feature = widest_feature(rows, count);
    keyed.resize(count);
    for (int64_t i = 0; i < count; ++i) {
      T value = point(rows[i])[feature];
      keyed[i] = {std::isnan(value) ? 0 : value, rows[i]};
    }
    auto boundary = keyed.begin() + node.child(0).size() * kBlock;
    std::nth_element(keyed.begin(), boundary, keyed.end(),
                     [](const auto& a, const auto& b) { return a.first < b.first; });
    for (int64_t i = 0; i < count; ++i) rows[i] = keyed[i].second;
  }

  // Goes by the mean difference of some pairs of rows, which one outlier does not decide for long.
  int64_t widest_feature(const int32_t* rows, int64_t count) const {
    int64_t half = count / 2;
    int64_t step = std::max<int64_t>(half / kSampledPairs, 1);
    int64_t widest = 0;
    T largest_spread = 0;
    for (int64_t f = 0; f < width_; ++f) {
      T spread = 0;
      for (int64_t i = 0; i < half; i += step) {
        spread += std::abs(point(rows[i])[f] - point(rows[i + half])[f]);
      }
      spread *= scales_[f];
      if (spread > largest_spread) {
        widest = f;
        largest_spread = spread;
      }
    }
    return widest;
  }

  // Writes a block's points, transposed.
  void pack(int64_t block) {
    const T* rows[kBlock];
    for (int lane = 0; lane < kBlock; ++lane) rows[lane] = point(slots_[block * kBlock + lane]);
    T* panel = panels_ + block * width_ * kBlock;
    for (int first = 0; first < kBlock; first += kInterleavedRows) {
      interleave(rows + first, width_, panel + first, kBlock);
    }
  }

  // Writes the node's lowest and highest corner, and stores those of all the nodes under it.
  OPTLIK_NOINLINE void enclose(Span node, T* box) {
    std::fill_n(box, width_, kInfinity<T>);
    std::fill_n(box + width_, width_, -kInfinity<T>);
    if (node.is_leaf()) {
      for (int64_t slot = node.begin * kBlock; slot < node.end * kBlock; ++slot) {
        const T* column = panels_ + slot / kBlock * width_ * kBlock + slot % kBlock;
        if (slots_[slot] >= 0) widen(box, column, kBlock);
      }
      return;
    }
    for (int side : {0, 1}) {
      T* child_box = boxes_ + (2 * node.middle() + side) * 2 * width_;
      enclose(node.child(side), child_box);
      widen(box, child_box, 1);
      widen(box, child_box + width_, 1);
    }
  }

  // Makes a box hold a point whose features lie `stride` apart.
  OPTLIK_NOINLINE void widen(T* box, const T* point, int64_t stride) const {
    T* low = box;
    T* high = box + width_;
    for (int64_t f = 0; f < width_; ++f) {
      low[f] = smaller(point[f * stride], low[f]);
      high[f] = larger(point[f * stride], high[f]);
    }
  }

  const T* point(int32_t slot) const { return points_ + row_of(slot) * width_; }

  const T* points_;
  int64_t width_;
  const T* scales_;
  int32_t* slots_;
  T* panels_;
  T* boxes_;
};

}  // namespace optlik
