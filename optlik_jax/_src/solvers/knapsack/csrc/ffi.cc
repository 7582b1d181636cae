// Presents the kernel to XLA. ../native.py gives the order and the shapes of the operands.
//
// This file is compiled for the baseline instruction set, so that any CPU can ask what it supports.
#include "xla/ffi/api/ffi.h"

#include <exception>

#include "kernel.h"

namespace optlik {
namespace {

namespace ffi = xla::ffi;

struct Call {
  ffi::RemainingArgs arguments;
  ffi::RemainingRets results;
  Threads threads;
  bool weightless, ranked, sorted;

  ffi::AnyBuffer argument(size_t i) const { return *arguments.get<ffi::AnyBuffer>(i); }
  ffi::AnyBuffer result(size_t i) const { return **results.get<ffi::AnyBuffer>(i); }
  int64_t size(size_t i, size_t axis) const { return argument(i).dimensions()[axis]; }

  // An empty array stands for one that is absent.
  template <typename T>
  static T* data(ffi::AnyBuffer buffer) {
    return buffer.element_count() ? static_cast<T*>(buffer.untyped_data()) : nullptr;
  }
  template <typename T>
  T* in(size_t i) const {
    return data<T>(argument(i));
  }
  template <typename T>
  T* out(size_t i) const {
    return data<T>(result(i));
  }
};

template <typename T>
void build_index(const Call& call, int64_t num_groups) {
  Layout layout{call.in<int32_t>(2), call.in<int32_t>(3), call.size(3, 0), num_groups};
  Kernel<T>::build_index(layout, call.in<T>(0), call.size(0, 1), call.in<T>(1),
                         call.out<int32_t>(0), call.out<T>(1), call.out<T>(2), call.threads);
}

template <typename T>
void map_rows(const Call& call) {
  Kernel<T>::map_rows(call.in<T>(0), call.size(0, 0), call.size(0, 1), call.in<T>(1), call.in<T>(2),
                      call.size(2, 1), call.out<T>(0), call.threads);
}

// The first nine operands, followed by one of shape [queries, groups].
template <typename T>
Problem<T> read_problem(const Call& call, Form form) {
  auto weights = call.argument(2).dimensions();
  return {form,
          {call.in<int32_t>(4), call.in<int32_t>(7), call.size(7, 0), call.size(9, 1)},
          {call.in<T>(5), call.in<T>(6)},
          weights.back(),
          call.size(0, 1),
          call.size(0, 0),
          call.in<T>(8),
          call.in<T>(0),
          call.in<T>(1),
          call.in<T>(2),
          weights.size() == 2,
          call.in<int32_t>(3),
          call.weightless};
}

template <typename T>
void solve(const Call& call, Form form) {
  Solution<T> solution{
      call.out<T>(0),       call.out<T>(1),       call.out<T>(2), call.out<T>(3),
      call.out<int32_t>(4), call.out<int32_t>(5), call.out<T>(6), call.result(6).dimensions()[2],
      call.ranked,          call.sorted};
  Kernel<T>::solve(read_problem<T>(call, form), call.in<T>(9), solution, call.threads);
}

template <typename T>
void pull_back(const Call& call, Form form) {
  Solution<T> solution{call.in<T>(9),  call.in<T>(10),       call.in<T>(11),
                       call.in<T>(12), call.in<int32_t>(13), call.in<int32_t>(14),
                       call.in<T>(15), call.size(15, 2),     false};
  Kernel<T>::pull_back(
      read_problem<T>(call, form), solution, {call.in<T>(16), call.in<T>(17), call.in<T>(18)},
      {call.out<T>(0), call.out<T>(1), call.out<T>(2), call.out<T>(3)}, call.threads);
}

template <typename T>
ffi::Error run(const Call& call, std::string_view operation, int64_t option) {
  if (operation == "build_index") {
    build_index<T>(call, option);
  } else if (operation == "map_rows") {
    map_rows<T>(call);
  } else if (operation == "solve") {
    solve<T>(call, Form(option));
  } else if (operation == "pull_back") {
    pull_back<T>(call, Form(option));
  } else {
    return ffi::Error::InvalidArgument("optlik_jax's kernel has no such operation");
  }
  return ffi::Error::Success();
}

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  std::string_view operation, int64_t option, bool weightless, bool ranked,
                  bool sorted) {
  auto schedule = [&pool](std::function<void()> task) { pool.Schedule(std::move(task)); };
  Call call{arguments, results, {int(pool.num_threads()), schedule}, weightless, ranked, sorted};
  try {
    bool wide = call.argument(0).element_type() == ffi::DataType::F64;
    return wide ? run<double>(call, operation, option) : run<float>(call, operation, option);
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
                                  .Attr<int64_t>("option")
                                  .Attr<bool>("weightless")
                                  .Attr<bool>("ranked")
                                  .Attr<bool>("sorted"));

// Changes with the operands, so that Python never calls a library left by another release.
extern "C" int optlik_interface() { return 2; }

// The instruction sets that this CPU runs, best first.
extern "C" const char* optlik_instruction_sets() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return "baseline";
  return __builtin_cpu_supports("avx512bw") ? "avx512 avx2 baseline" : "avx2 baseline";
#else
  return "baseline";
#endif
}

#pragma GCC visibility pop
