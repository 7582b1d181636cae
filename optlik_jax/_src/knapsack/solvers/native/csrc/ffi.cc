// Presents the kernel to XLA. ../native.py passes the operands in the order in which they are read.
#include "xla/ffi/api/ffi.h"

#include <algorithm>
#include <exception>
#include <limits>

#include "kernel.h"
#include "operands.h"

namespace optlik {
namespace {

// What a call says besides its arrays.
struct Options {
  Form form;
  int64_t num_classes;
  Listing listing;  // Its length comes from the shape of the lists.
  Threads threads;
};

Layout read_layout(Operands& operands, int64_t num_rows, int64_t num_classes) {
  auto slots = operands.input<int32_t>("slots", {kAnyLength, kBlock});
  int64_t num_blocks = slots.shape[0];
  auto block_classes = operands.input<int32_t>("block_classes", {num_blocks});

  // Slots are addresses, and may come from a checkpoint. Padding is the complement of a row.
  int32_t end = int32_t(std::min<int64_t>(num_rows, std::numeric_limits<int32_t>::max()));
  int32_t is_outside = 0;
  for (int64_t i = 0; i < num_blocks * kBlock; ++i) {
    is_outside |= (slots.data[i] >= end) | (slots.data[i] < -end);
  }
  if (is_outside) Operands::fail("slots", "names a row that the samples do not have");
  return {slots.data, block_classes.data, num_blocks, num_classes};
}

template <typename T>
void build_index(Operands& operands, const Options& options) {
  auto points = operands.input<T>("points", {kAnyLength, kAnyLength});
  int64_t width = points.shape[1];
  auto scales = operands.input<T>("scales", {width});
  Layout layout = read_layout(operands, points.shape[0], options.num_classes);
  auto slots = operands.output<int32_t>("the ordered slots", {layout.num_blocks, kBlock});
  auto panels = operands.output<T>("panels", {layout.num_blocks, width, kBlock});
  T* boxes = operands.optional_output<T>("boxes", {layout.num_blocks, 4, width});
  operands.require_no_more();
  Kernel<T>::build_index(layout, points.data, width, scales.data, slots.data, panels.data, boxes,
                         options.threads);
}

template <typename T>
void map_rows(Operands& operands, const Options& options) {
  auto rows = operands.input<T>("rows", {kAnyLength, kAnyLength});
  int64_t num_rows = rows.shape[0];
  int64_t num_inputs = rows.shape[1];
  auto centre = operands.input<T>("centre", {num_inputs});
  auto matrix = operands.input<T>("matrix", {num_inputs, kAnyLength});
  int64_t num_outputs = matrix.shape[1];
  auto mapped = operands.output<T>("mapped", {num_rows, 2 * num_outputs});
  operands.require_no_more();
  LinearMap<T> map{centre.data, matrix.data, num_inputs, num_outputs};
  Kernel<T>::map_rows(map, rows.data, num_rows, mapped.data, options.threads);
}

template <typename T>
Problem<T> read_problem(Operands& operands, const Options& options) {
  Problem<T> problem{};
  problem.form = options.form;
  auto queries = operands.input<T>("queries", {kAnyLength, kAnyLength});
  problem.queries = queries.data;
  problem.num_queries = queries.shape[0];
  problem.width = queries.shape[1];
  problem.left_out = operands.input<int32_t>("left_out", {problem.num_queries}).data;

  bool has_points = problem.form != Form::kGiven;
  problem.num_rows = problem.width;
  if (has_points) {
    auto points = operands.input<T>("points", {kAnyLength, problem.width});
    problem.points = points.data;
    problem.num_rows = points.shape[0];
    int64_t scales_per_feature = problem.form == Form::kCapped ? 2 : 1;
    problem.scales = operands.input<T>("scales", {scales_per_feature, problem.width}).data;
  }

  problem.weights_by_query = !has_points && operands.peek("weights").dimensions().size() == 2;
  problem.weights = problem.weights_by_query
                        ? operands.input<T>("weights", {problem.num_queries, problem.num_rows}).data
                        : operands.input<T>("weights", {problem.num_rows}).data;

  problem.layout = read_layout(operands, problem.num_rows, options.num_classes);
  if (has_points) {
    int64_t num_blocks = problem.layout.num_blocks;
    problem.index.panels = operands.input<T>("panels", {num_blocks, problem.width, kBlock}).data;
    problem.index.boxes = operands.optional_input<T>("boxes", {num_blocks, 4, problem.width});
  }
  return problem;
}

// A solution is the forward pass's output and the backward pass's input, so `read` is either.
template <typename T, typename Read>
Solution<T> read_solution(int64_t num_queries, const Options& options, Read read) {
  int64_t num_classes = options.num_classes;
  Solution<T> solution;
  solution.threshold = read(T{}, "threshold", {num_queries, num_classes}).data;
  solution.weight = read(T{}, "weight", {num_queries, num_classes}).data;
  solution.cost = read(T{}, "cost", {num_queries, num_classes}).data;
  solution.tied = read(T{}, "tied", {num_queries, num_classes}).data;
  solution.counts = read(int32_t{}, "counts", {num_queries, num_classes}).data;
  auto rows = read(int32_t{}, "the listed rows", {num_queries, num_classes, kAnyLength});
  int64_t length = rows.shape[2];
  solution.rows = rows.data;
  solution.distances = read(T{}, "the listed distances", {num_queries, num_classes, length}).data;
  solution.listing = options.listing;
  solution.listing.length = length;
  return solution;
}

template <typename T>
void solve(Operands& operands, const Options& options) {
  Problem<T> problem = read_problem<T>(operands, options);
  auto budgets = operands.input<T>("budget", {problem.num_queries, options.num_classes});
  Solution<T> solution =
      read_solution<T>(problem.num_queries, options, [&](auto type, const char* name, Shape shape) {
        return operands.output<decltype(type)>(name, shape);
      });
  auto counters = operands.output<int32_t>("stats", {5});
  operands.require_no_more();

  Stats stats = Kernel<T>::solve(problem, budgets.data, solution, options.threads);
  int64_t counts[] = {stats.tree, stats.filtered, stats.scanned, stats.nearest_few, stats.bisected};
  std::copy(std::begin(counts), std::end(counts), counters.data);
}

template <typename T>
void pull_back(Operands& operands, const Options& options) {
  Problem<T> problem = read_problem<T>(operands, options);
  int64_t num_queries = problem.num_queries;
  Solution<T> solution =
      read_solution<T>(num_queries, options, [&](auto type, const char* name, Shape shape) {
        return operands.input<decltype(type)>(name, shape);
      });

  Cotangents<T> cotangents;
  cotangents.threshold = operands.input<T>("to_threshold", {num_queries, options.num_classes}).data;
  cotangents.weight = operands.input<T>("to_weight", {num_queries, options.num_classes}).data;
  cotangents.cost = operands.input<T>("to_cost", {num_queries, options.num_classes}).data;

  int64_t scales_per_feature = problem.form == Form::kCapped ? 2 : 1;
  Gradients<T> gradients;
  gradients.points = operands.optional_output<T>("to_points", {problem.num_rows, problem.width});
  gradients.queries = operands.optional_output<T>("to_queries", {num_queries, problem.width});
  gradients.scales = operands.optional_output<T>("to_scales", {scales_per_feature, problem.width});
  gradients.weights = operands.optional_output<T>("to_weights", {problem.num_rows});
  operands.require_no_more();
  Kernel<T>::pull_back(problem, solution, cotangents, gradients, options.threads);
}

template <typename T>
void run(std::string_view operation, Operands& operands, const Options& options) {
  if (operation == "build_index") return build_index<T>(operands, options);
  if (operation == "map_rows") return map_rows<T>(operands, options);
  if (operation == "solve") return solve<T>(operands, options);
  if (operation == "pull_back") return pull_back<T>(operands, options);
  Operands::fail("operation", "is unknown");
}

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets outputs,
                  std::string_view operation, int64_t form, int64_t num_classes, bool weightless,
                  bool ranked, bool sorted) {
  try {
    if (form < 0 || form > int64_t(Form::kSplitL2)) Operands::fail("form", "is unknown");
    if (num_classes < 0) Operands::fail("num_classes", "is negative");
    auto schedule = [&pool](std::function<void()> task) { pool.Schedule(std::move(task)); };
    Threads threads{int(pool.num_threads()), schedule};
    Options options{Form(form), num_classes, {0, weightless, ranked, sorted}, threads};

    // The first operand decides the type of all the floats.
    Operands operands(inputs, outputs);
    if (operands.peek("the first operand").element_type() == ffi::DataType::F64) {
      run<double>(operation, operands, options);
    } else {
      run<float>(operation, operands, options);
    }
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(std::string("In optlik_jax's kernel, ") + error.what());
  } catch (const std::exception& error) {
    return ffi::Error::Internal(std::string("optlik_jax's kernel failed: ") + error.what());
  }
}

}  // namespace
}  // namespace optlik

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(optlik_handler, optlik::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("operation")
                                  .Attr<int64_t>("form")
                                  .Attr<int64_t>("num_classes")
                                  .Attr<bool>("weightless")
                                  .Attr<bool>("ranked")
                                  .Attr<bool>("sorted"));

#pragma GCC visibility pop
