// A parallel loop on borrowed threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>

#include "kernel.h"

namespace optlik {

inline int workers_for(const Threads& threads, double operations) {
  return operations < threads.worth_sharing ? 1 : std::max(threads.count, 1);
}

// Calls `body(task, worker)` for each task, with `worker < workers`.
//
// The caller takes tasks too, and waits only for those that have begun. So a pool whose threads
// are all busy, perhaps in this very function, cannot deadlock it.
inline void parallel_for(const Threads& threads, int workers, int64_t tasks,
                         const std::function<void(int64_t, int)>& body) {
  if (workers == 1 || tasks <= 1) {
    for (int64_t task = 0; task < tasks; ++task) body(task, 0);
    return;
  }
  struct Shared {
    std::atomic<int64_t> next{0};
    int64_t finished = 0;
    std::exception_ptr error;
    std::mutex mutex;
    std::condition_variable all_finished;
  };
  auto shared = std::make_shared<Shared>();
  auto work = [shared, tasks, body = &body](int worker) {
    int64_t finished = 0;
    std::exception_ptr error;
    for (int64_t task; (task = shared->next++) < tasks; ++finished) {
      try {
        if (!error) (*body)(task, worker);
      } catch (...) {
        error = std::current_exception();
      }
    }
    std::lock_guard lock(shared->mutex);
    if (error) shared->error = error;
    if ((shared->finished += finished) == tasks) shared->all_finished.notify_one();
  };
  for (int worker = 1; worker < std::min<int64_t>(workers, tasks); ++worker) {
    threads.schedule([work, worker] { work(worker); });
  }
  work(0);
  std::unique_lock lock(shared->mutex);
  shared->all_finished.wait(lock, [&] { return shared->finished == tasks; });
  if (shared->error) std::rethrow_exception(shared->error);
}

inline int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

}  // namespace optlik
