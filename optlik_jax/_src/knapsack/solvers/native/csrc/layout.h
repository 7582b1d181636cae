// Runs of blocks, which are the classes and the nodes of their k-d trees.
#pragma once

#include <algorithm>
#include <vector>

#include "kernel.h"

namespace optlik {

inline int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

inline int64_t round_up(int64_t value, int64_t multiple) {
  return multiple * ceil_div(value, multiple);
}

// Returns the row that a slot holds, or that it repeats as padding.
inline int32_t row_of(int32_t slot) { return slot < 0 ? ~slot : slot; }

// A run of blocks. As a node of the tree it has no pointers: its children are its two halves, and
// their boxes are stored at the block where they meet.
struct Span {
  // Checkpoints hold trees, so this cannot change.
  static constexpr int64_t kLeafBlocks = 3;

  int64_t begin;
  int64_t end;

  int64_t size() const { return end - begin; }
  bool is_leaf() const { return size() <= kLeafBlocks; }
  int64_t middle() const { return begin + size() / 2; }
  Span child(int side) const { return side ? Span{middle(), end} : Span{begin, middle()}; }
};

// Returns each class's blocks, without those that are all padding.
inline std::vector<Span> class_spans(const Layout& layout) {
  const int32_t* classes = layout.block_classes;
  std::vector<Span> spans(layout.num_classes);
  int64_t begin = 0;
  for (int64_t label = 0; label < layout.num_classes; ++label) {
    int64_t end = std::upper_bound(classes + begin, classes + layout.num_blocks, label) - classes;
    Span span{begin, end};
    while (span.size() > 0 && layout.slots[(span.end - 1) * kBlock] < 0) --span.end;
    spans[label] = span;
    begin = end;
  }
  return spans;
}

}  // namespace optlik
