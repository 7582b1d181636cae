// The CPU kernel's interface: plain arrays, and no dependency on JAX.
//
// For each query and group it solves the fractional knapsack of ../values.py without ever writing
// the distances to memory. kernel.cc is compiled once for each instruction set.
#pragma once

#include <cstdint>
#include <functional>

namespace optlik {

// Rows lie in blocks of this many, each block in one group.
inline constexpr int kBlock = 16;
// The gap beyond which kCapped's second term stops growing.
inline constexpr double kCap = 0.03;

// How a distance follows from the gaps `t = |point - query|` and the scales `s`.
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
  // Below this many arithmetic operations, waking a thread costs more than it saves.
  double worth_sharing = 3e6;
};

struct Layout {
  const int32_t* slots;   // [blocks, kBlock]: a row, or its complement as padding after a group.
  const int32_t* groups;  // [blocks], increasing.
  int64_t blocks;
  int64_t num_groups;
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
  int64_t rows;
  int64_t width;  // Numbers in a point or query. For kGiven this is `rows`.
  int64_t queries;
  const T* points;          // [rows, width], in their own order.
  const T* x;               // [queries, width]
  const T* scale;           // [width], or [2, width] for kCapped; never negative.
  const T* weights;         // [rows], or [queries, rows] with `own_weights`.
  bool own_weights;         // Whether each query has its own.
  const int32_t* left_out;  // [queries]: a row that the query does not see, or -1.
  bool weightless;  // Whether rows of weight 0 are listed too, for derivatives in the weights.
};

// Arrays are [queries, groups]. The lists add an axis of length `list_length`.
template <typename T>
struct Solution {
  T* threshold;     // The least distance at which the cost exceeds the budget, or infinity.
  T* weight;        // Of the rows below the threshold.
  T* cost;          // Of those rows. NaN if a distance is.
  T* tied;          // The weight at the threshold. At a finite one, right only if list_length > 0.
  int32_t* counts;  // The rows that move. They are listed if they fit, followed by -1.
  int32_t* rows;
  T* distances;
  int64_t list_length;
  bool ranked;  // Whether to list the rows that give most, in that order, and count no others.
  // Whether each list holds the nearest rows of its group, nearest first. It has all that move, and
  // perhaps more. If those do not fit, it is either full or empty. `counts` is then its length.
  bool sorted = false;
};

template <typename T>
struct Cotangents {
  const T* threshold;
  const T* weight;
  const T* cost;
};

// Each has the shape of its argument. Null if it is not wanted.
template <typename T>
struct Gradients {
  T* points;
  T* x;
  T* scale;
  T* weights;
};

template <typename T>
struct Kernel {
  // Writes `slots` and `panels`. Given `boxes`, it also orders each group as a k-d tree, for which
  // `scale` is only a hint.
  static void build_index(const Layout& layout, const T* points, int64_t width, const T* scale,
                          int32_t* slots, T* panels, T* boxes, const Threads& threads);

  // Writes `(rows - centre) @ map` as [count, 2, k]: the rounded product, and what rounding took.
  static void map_rows(const T* rows, int64_t count, int64_t m, const T* centre, const T* map,
                       int64_t k, T* mapped, const Threads& threads);

  // `budget` is [queries, groups]. Where it is negative, nothing is computed.
  static void solve(const Problem<T>& problem, const T* budget, const Solution<T>& solution,
                    const Threads& threads);

  // The vector-Jacobian product of a solution with `list_length > 0`.
  static void pull_back(const Problem<T>& problem, const Solution<T>& solution,
                        const Cotangents<T>& cotangents, const Gradients<T>& gradients,
                        const Threads& threads);
};

}  // namespace optlik
