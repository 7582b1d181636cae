// The CPU kernel's interface: plain arrays, and no dependency on JAX.
//
// For each query and class it solves the fractional knapsack of ../problem.py, without ever writing
// all the distances to memory. kernel.cc is compiled once for each instruction set.
#pragma once

#include <cstdint>
#include <functional>

namespace optlik {

// Rows lie in blocks of this many, each block in one class. It is BLOCK_SIZE in core/blocks.py.
inline constexpr int kBlock = 16;
// Where the second term of kCapped stops growing. It is CAP in ../../distances/forms.py.
inline constexpr double kCap = 0.03;
// Stands for no row, in `left_out` and at the end of a list.
inline constexpr int32_t kNoRow = -1;

// How a distance follows from the differences `t = |point - query|` and the scales `s`.
enum class Form : int32_t {
  kGiven,    // The queries are themselves rows of distances.
  kL1,       // sum s t
  kL2,       // sqrt(sum (s t)^2)
  kLInf,     // max s t
  kHamming,  // sum s (t != 0)
  kCapped,   // sum s[0] t + s[1] min(t, kCap)
  kSplitL2,  // kL2 with no scales, on coordinates that `map_rows` keeps in two parts.
};

// Lends threads to the kernel. The calling thread always works too.
struct Threads {
  int count = 1;
  std::function<void(std::function<void()>)> schedule;
  // Fewer arithmetic operations take less time than waking a thread, which is some tens of
  // microseconds.
  double worth_sharing = 3e6;
};

// The rows arranged by class.
struct Layout {
  const int32_t* slots;          // [blocks, kBlock]: a row, or its complement as padding.
  const int32_t* block_classes;  // [blocks], increasing.
  int64_t num_blocks;
  int64_t num_classes;
};

// The points as `build_index` arranges them.
template <typename T>
struct Index {
  const T* panels;  // [blocks, width, kBlock]
  const T* boxes;   // [blocks, 2 children, 2 corners, width], or null without a tree.
};

template <typename T>
struct Problem {
  Form form;
  Layout layout;
  Index<T> index;
  int64_t num_rows;
  int64_t num_queries;
  int64_t width;            // The numbers in a point or a query. For kGiven it is `num_rows`.
  const T* points;          // [rows, width], in their own order.
  const T* queries;         // [queries, width]
  const T* scales;          // [width], or [2, width] for kCapped. They are never negative.
  const T* weights;         // [rows], or [queries, rows].
  bool weights_by_query;    // Whether it is the second of those.
  const int32_t* left_out;  // [queries]: a row that the query does not see, or kNoRow.

  const T* point(int64_t row) const { return points + row * width; }
  const T* query(int64_t index) const { return queries + index * width; }
};

// Which rows are listed beside each cut. See `Listing` in ../problem.py.
struct Listing {
  int64_t length = 0;
  bool weightless = false;  // Rows of weight 0 are listed too.
  bool ranked = false;      // Only the rows that give most are listed and counted, in that order.
  bool sorted = false;      // The nearest rows are listed, nearest first.
};

// Arrays are [queries, classes]. The lists add an axis of `listing.length`.
template <typename T>
struct Solution {
  Listing listing;
  T* threshold;     // The least distance at which the cost exceeds the budget, or infinity.
  T* weight;        // Of the rows below the threshold.
  T* cost;          // Of those rows. It is NaN if a distance is.
  T* tied;          // The weight at the threshold. At a finite one it is right only with lists.
  int32_t* counts;  // The rows that move. They are listed if they fit, followed by kNoRow.
  int32_t* rows;
  T* distances;
};

// How many knapsacks took each path. Every path gives the same answer, so only these counts show
// that a fast one has stopped firing. `Stats` in ../native.py has the same order.
struct Stats {
  int64_t tree = 0;         // The k-d tree pruned the rows.
  int64_t filtered = 0;     // The quantized bound ruled rows out.
  int64_t scanned = 0;      // Every row's distance was measured or read.
  int64_t nearest_few = 0;  // A matrix product gave the distances, and the nearest few sufficed.
  int64_t bisected = 0;     // A matrix product gave the distances, and a bisection the threshold.

  void add(const Stats& other) {
    tree += other.tree;
    filtered += other.filtered;
    scanned += other.scanned;
    nearest_few += other.nearest_few;
    bisected += other.bisected;
  }
};

// Each is [queries, classes].
template <typename T>
struct Cotangents {
  const T* threshold;
  const T* weight;
  const T* cost;
};

// Each has the shape of its argument, or is null if it is not wanted.
template <typename T>
struct Gradients {
  T* points;
  T* queries;
  T* scales;
  T* weights;
};

// The linear map `(row - centre) @ matrix`.
template <typename T>
struct LinearMap {
  const T* centre;  // [inputs]
  const T* matrix;  // [inputs, outputs]
  int64_t num_inputs;
  int64_t num_outputs;
};

template <typename T>
struct Kernel {
  // Writes `slots` and `panels`. Given `boxes`, it also orders each class as a k-d tree, for which
  // the scales are only a hint.
  static void build_index(const Layout& layout, const T* points, int64_t width, const T* scales,
                          int32_t* slots, T* panels, T* boxes, const Threads& threads);

  // Writes the mapped rows as [rows, 2, outputs]: the rounded product, and what rounding took.
  static void map_rows(const LinearMap<T>& map, const T* rows, int64_t num_rows, T* mapped,
                       const Threads& threads);

  // Solves the knapsacks. `budgets` is [queries, classes]. A negative one may be skipped.
  static Stats solve(const Problem<T>& problem, const T* budgets, const Solution<T>& solution,
                     const Threads& threads);

  // Writes the vector-Jacobian product of a solution that has lists.
  static void pull_back(const Problem<T>& problem, const Solution<T>& solution,
                        const Cotangents<T>& cotangents, const Gradients<T>& gradients,
                        const Threads& threads);
};

}  // namespace optlik
