// Arranges points for the search: feature by feature in panels, and for few features as a tree.
#pragma once

#include <algorithm>
#include <limits>
#include <utility>
#include <vector>

#include "kernel.h"
#include "parallel.h"
#include "simd.h"

namespace optlik {

// A run of blocks. As a node of the tree it has no pointers: its children are its two halves, and
// their boxes are stored at the block where they meet.
struct Span {
  static constexpr int64_t kLeafBlocks = 3;
  int64_t begin, end;

  int64_t size() const { return end - begin; }
  bool is_leaf() const { return size() <= kLeafBlocks; }
  int64_t middle() const { return begin + size() / 2; }
  Span child(int side) const { return side ? Span{middle(), end} : Span{begin, middle()}; }
};

// Each group's blocks, without those that are all padding.
inline std::vector<Span> group_spans(const Layout& layout) {
  std::vector<Span> spans(layout.num_groups);
  const int32_t* end = layout.groups;
  for (int64_t group = 0; group < layout.num_groups; ++group) {
    const int32_t* begin = end;
    end = std::upper_bound(begin, layout.groups + layout.blocks, group);
    Span& span = spans[group] = {begin - layout.groups, end - layout.groups};
    while (span.size() > 0 && layout.slots[(span.end - 1) * kBlock] < 0) --span.end;
  }
  return spans;
}

template <typename T>
class IndexBuilder {
 public:
  IndexBuilder(const T* points, int64_t width, const T* scale, int32_t* slots, T* panels, T* boxes)
      : points_(points),
        width_(width),
        scale_(scale),
        slots_(slots),
        panels_(panels),
        boxes_(boxes) {}

  void build(const Layout& layout, const Threads& threads) {
    std::copy_n(layout.slots, layout.blocks * kBlock, slots_);
    int workers = workers_for(threads, 8.0 * layout.blocks * kBlock * width_);
    std::vector<Span> spans = boxes_ ? group_spans(layout) : std::vector<Span>{};
    order(spans, threads, workers);
    int64_t run = ceil_div(4096, width_);
    parallel_for(threads, workers, ceil_div(layout.blocks, run), [&](int64_t task, int) {
      for (int64_t block = task * run; block < std::min(layout.blocks, (task + 1) * run); ++block) {
        pack(block);
      }
    });
    if (boxes_) std::fill_n(boxes_, layout.blocks * 4 * width_, T{});
    parallel_for(threads, workers, spans.size(), [&](int64_t group, int) {
      std::vector<T> box(2 * width_);
      enclose(spans[group], box.data());
    });
  }

 private:
  using Keyed = std::vector<std::pair<T, int32_t>>;

  // Level by level while nodes are few, so that every thread has work.
  void order(std::vector<Span> nodes, const Threads& threads, int workers) {
    std::vector<Keyed> scratch(workers);
    for (int level = 1; level < 8 * workers; level *= 2) {
      parallel_for(threads, workers, nodes.size(),
                   [&](int64_t i, int worker) { split(nodes[i], scratch[worker]); });
      std::vector<Span> children;
      for (Span node : nodes) {
        if (!node.is_leaf()) children.insert(children.end(), {node.child(0), node.child(1)});
      }
      nodes = std::move(children);
    }
    parallel_for(threads, workers, nodes.size(),
                 [&](int64_t i, int worker) { split_fully(nodes[i], scratch[worker]); });
  }

  void split_fully(Span node, Keyed& keyed) {
    if (node.is_leaf()) return;
    split(node, keyed);
    for (int side : {0, 1}) split_fully(node.child(side), keyed);
  }

  void split(Span node, Keyed& keyed) {
    if (node.is_leaf()) return;
    int32_t* rows = slots_ + node.begin * kBlock;
    int64_t count = node.size() * kBlock;
    while (rows[count - 1] < 0) --count;
    int64_t feature = widest_feature(rows, count);
    keyed.resize(count);
    for (int64_t i = 0; i < count; ++i) {
      T value = points_[rows[i] * width_ + feature];
      keyed[i] = {value == value ? value : 0, rows[i]};
    }
    std::nth_element(keyed.begin(), keyed.begin() + node.child(0).size() * kBlock, keyed.end(),
                     [](const auto& a, const auto& b) { return a.first < b.first; });
    for (int64_t i = 0; i < count; ++i) rows[i] = keyed[i].second;
  }

  // By the mean gap between some pairs of rows, which one wild value does not decide for long.
  int64_t widest_feature(const int32_t* rows, int64_t count) const {
    int64_t best = 0, half = count / 2, step = std::max<int64_t>(half / 32, 1);
    T widest = 0;
    for (int64_t f = 0; f < width_; ++f) {
      T gaps = 0;
      for (int64_t i = 0; i < half; i += step) {
        gaps += std::abs(points_[rows[i] * width_ + f] - points_[rows[i + half] * width_ + f]);
      }
      if (gaps * scale_[f] > widest) best = f, widest = gaps * scale_[f];
    }
    return best;
  }

  void pack(int64_t block) {
    const T* rows[kBlock];
    for (int lane = 0; lane < kBlock; ++lane) {
      int32_t slot = slots_[block * kBlock + lane];
      rows[lane] = points_ + (slot < 0 ? ~slot : slot) * width_;
    }
    T* panel = panels_ + block * width_ * kBlock;
    for (int64_t f = 0; f < width_; ++f) {
      OPTLIK_UNROLL
      for (int lane = 0; lane < kBlock; ++lane) panel[f * kBlock + lane] = rows[lane][f];
    }
  }

  // Writes the node's lowest and highest corner, and stores those of all the nodes under it.
  void enclose(Span node, T* box) {
    T *low = box, *high = box + width_;
    std::fill_n(low, width_, std::numeric_limits<T>::infinity());
    std::fill_n(high, width_, -std::numeric_limits<T>::infinity());
    auto include = [&](const T* point, int64_t stride) {
      for (int64_t f = 0; f < width_; ++f) {
        low[f] = smaller(point[f * stride], low[f]), high[f] = larger(point[f * stride], high[f]);
      }
    };
    if (node.is_leaf()) {
      for (int64_t slot = node.begin * kBlock; slot < node.end * kBlock; ++slot) {
        const T* point = panels_ + slot / kBlock * width_ * kBlock + slot % kBlock;
        if (slots_[slot] >= 0) include(point, kBlock);
      }
      return;
    }
    for (int side : {0, 1}) {
      T* child = boxes_ + (2 * node.middle() + side) * 2 * width_;
      enclose(node.child(side), child);
      include(child, 1), include(child + width_, 1);
    }
  }

  const T* points_;
  int64_t width_;
  const T* scale_;
  int32_t* slots_;
  T *panels_, *boxes_;
};

// `row @ map - origin` to twice the precision of T, as `high + low`.
template <typename T>
void map_row(const T* row, int64_t m, const double* map, const double* origin, int64_t k,
             double* high, double* low) {
  for (int64_t j = 0; j < k; ++j) high[j] = -origin[j], low[j] = 0;
  for (int64_t f = 0; f < m; ++f) {
    double value = row[f];
    const double* entries = map + f * k;
    if constexpr (sizeof(T) < sizeof(double)) {
      for_lanes<double>(k, [&](int64_t j, auto lanes) {
        using V = decltype(lanes);
        store(high + j, mul_add(splat<V>(value), load<V>(entries + j), load<V>(high + j)));
      });
    } else {
      // The compensated dot product of Ogita, Rump and Oishi.
      for (int64_t j = 0; j < k; ++j) {
        double product = value * entries[j], total = high[j] + product, added = total - high[j];
        double lost = (high[j] - (total - added)) + (product - added);
        low[j] += lost + std::fma(value, entries[j], -product), high[j] = total;
      }
    }
  }
}

}  // namespace optlik
