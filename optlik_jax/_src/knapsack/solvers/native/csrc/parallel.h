// A parallel loop on borrowed threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>

#include "kernel.h"

namespace optlik {

// A thread that is out of tasks stays awake this long for the others to finish theirs. It is about
// the time of being put to sleep and woken, which was a tenth of a single query's.
inline constexpr std::chrono::microseconds kWaitAwake{50};

// Returns how many threads should share about this many arithmetic operations.
inline int workers_for(const Threads& threads, double operations) {
  return operations < threads.worth_sharing ? 1 : std::max(threads.count, 1);
}

// Calls `body(task, worker)` for each task, with `worker < num_workers`.
//
// The caller takes tasks too, and waits only for those that have begun. So a pool whose threads
// are all busy, perhaps in this very function, cannot deadlock it.
inline void parallel_for(const Threads& threads, int num_workers, int64_t num_tasks,
                         const std::function<void(int64_t, int)>& body) {
  if (num_workers == 1 || num_tasks <= 1) {
    for (int64_t task = 0; task < num_tasks; ++task) body(task, 0);
    return;
  }

  struct Progress {
    std::atomic<int64_t> next_task{0};
    std::atomic<int64_t> num_finished{0};
    std::exception_ptr error;
    std::mutex mutex;
    std::condition_variable all_finished;
  };
  // A thread may start after this function has returned. It then finds no task, and so never
  // touches `body`, but it does read the progress.
  auto progress = std::make_shared<Progress>();
  auto work = [progress, num_tasks, body = &body](int worker) {
    int64_t num_finished = 0;
    std::exception_ptr error;
    for (int64_t task = progress->next_task++; task < num_tasks; task = progress->next_task++) {
      try {
        if (!error) (*body)(task, worker);
      } catch (...) {
        error = std::current_exception();
      }
      ++num_finished;
    }
    std::lock_guard lock(progress->mutex);
    if (error) progress->error = error;
    progress->num_finished += num_finished;
    if (progress->num_finished == num_tasks) progress->all_finished.notify_one();
  };

  for (int worker = 1; worker < std::min<int64_t>(num_workers, num_tasks); ++worker) {
    threads.schedule([work, worker] { work(worker); });
  }
  work(0);
  auto is_finished = [&] { return progress->num_finished == num_tasks; };
  auto deadline = std::chrono::steady_clock::now() + kWaitAwake;
  while (!is_finished() && std::chrono::steady_clock::now() < deadline) continue;
  std::unique_lock lock(progress->mutex);
  progress->all_finished.wait(lock, is_finished);
  if (progress->error) std::rethrow_exception(progress->error);
}

}  // namespace optlik
