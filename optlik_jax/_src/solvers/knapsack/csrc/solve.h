// The forward pass: shares (queries, group) problems among the threads.
#pragma once

#include <memory>
#include <numeric>
#include <optional>
#include <vector>

#include "parallel.h"
#include "search.h"
#include "small_groups.h"

namespace optlik {

// One thread's search and buffers.
template <typename T>
struct Worker {
  // The most candidates that a batch should hold. At a large radius its queries are fewer.
  static constexpr int64_t kMostCandidates = 1 << 20;

  std::unique_ptr<Search<T>> search;
  Selection<T> selections[kBatch];
  std::vector<T> scratch;
  // Kept from task to task, since arranging a batch's queries costs as much as several groups.
  std::optional<SmallGroups<T>> small;

  void run(const Problem<T>& problem, Span span, const int64_t* queries, int count) {
    if (!search) search = make_search(problem);
    Query<T> batch[kBatch];
    for (int i = 0; i < count; ++i) {
      batch[i] = {problem.x + queries[i] * problem.width, &selections[i]};
      selections[i].weightless = problem.weightless;
    }
    search->run(span, batch, count);
  }

  // Keeps the buffers of unused places in the batch from adding up.
  void release_from(int place) {
    for (; place < kBatch; ++place) {
      if (int64_t(selections[place].rows.size()) > kMostCandidates / kBatch) {
        selections[place].release();
      }
    }
  }
};

template <typename T>
class Solver {
 public:
  Solver(const Problem<T>& problem, const T* budget, const Solution<T>& solution)
      : problem_(problem),
        budget_(budget),
        solution_(solution),
        groups_(problem.layout.num_groups),
        spans_(group_spans(problem.layout)) {}

  void run(const Threads& threads) {
    int64_t features = problem_.form == Form::kGiven ? 1 : problem_.width;
    int64_t queries = problem_.queries;
    while (queries > 0 && is_skipped(queries - 1)) write_skipped(--queries);
    if (queries == 0) return;
    int count = workers_for(threads, double(queries) * (problem_.rows * features + 1e3 * groups_));
    int64_t batch = std::min<int64_t>(kBatch, 8 * ceil_div(queries, 8 * count));
    int64_t batches = ceil_div(queries, batch);
    int64_t parts = std::min(groups_, ceil_div(16 * count, batches));
    std::vector<Worker<T>> workers(count);
    bool any_small = std::any_of(spans_.begin(), spans_.end(), [&](Span s) { return is_small(s); });
    std::vector<T> centre = any_small ? SmallGroups<T>::centre_of(problem_) : std::vector<T>();
    parallel_for(threads, count, batches * parts, [&](int64_t task, int worker) {
      int64_t first = task / parts * batch, last = std::min(first + batch, queries);
      // A run of adjacent groups, so that threads do not write to the same cache lines.
      int64_t part = task % parts;
      std::optional<SmallGroups<T>>& small = workers[worker].small;
      for (int64_t group = part * groups_ / parts; group < (part + 1) * groups_ / parts; ++group) {
        std::vector<int64_t> unsolved;
        if (is_small(spans_[group])) {
          if (!small || small->first() != first)
            small.emplace(problem_, centre.data(), first, last);
          unsolved = small->solve(group, spans_[group], budget_, solution_);
        } else {
          unsolved.resize(last - first);
          std::iota(unsolved.begin(), unsolved.end(), first);
        }
        solve_group(workers[worker], group, std::move(unsolved));
      }
    });
  }

 private:
  // The product's path neither ranks rows, nor lists those of weight 0.
  bool is_small(Span span) const {
    return !solution_.ranked && !problem_.weightless && SmallGroups<T>::suits(problem_, span);
  }

  bool is_skipped(int64_t query) const {
    const T* budgets = budget_ + query * groups_;
    return std::none_of(budgets, budgets + groups_, [](T budget) { return budget >= 0; });
  }

  void write_skipped(int64_t query) const {
    for (int64_t group = 0; group < groups_; ++group) write(query * groups_ + group, {}, nullptr);
  }

  void solve_group(Worker<T>& worker, int64_t group, std::vector<int64_t> waiting) const {
    Span span = spans_[group];
    // Where all of a batch's rows would not fit, one query first shows how many move.
    bool fits = span.size() * kBlock * kBatch <= 4 * Worker<T>::kMostCandidates;
    int64_t most = fits ? kBatch : 1;
    std::reverse(waiting.begin(), waiting.end());  // The next is last.
    while (!waiting.empty()) {
      int64_t chosen[kBatch], largest = 1;
      int count = 0;
      for (; !waiting.empty() && count < most; waiting.pop_back()) {
        int64_t query = waiting.back();
        T budget = budget_[query * groups_ + group];
        if (!(budget >= 0)) {
          write(query * groups_ + group, {}, nullptr);
          continue;
        }
        const T* weights = problem_.weights + (problem_.own_weights ? query * problem_.rows : 0);
        worker.selections[count].start(budget, weights, problem_.left_out[query],
                                       solution_.list_length > 0);
        // The last batch says nothing sure about this one, so each query has a share of the memory.
        worker.selections[count].most_candidates =
            fits || most == 1 ? problem_.rows : Worker<T>::kMostCandidates / most;
        chosen[count++] = query;
      }
      worker.run(problem_, span, chosen, count);
      for (int i = 0; i < count; ++i) {
        Selection<T>& selection = worker.selections[i];
        if (selection.gave_up) {
          waiting.push_back(chosen[i]), largest = std::max(largest, 2 * selection.most_candidates);
          continue;
        }
        Cut<T> cut = selection.finish(worker.scratch);
        largest = std::max(largest, selection.size);
        if (solution_.ranked) selection.rank(cut, solution_.list_length);
        if (solution_.sorted) selection.sort(cut, solution_.list_length);
        write(chosen[i] * groups_ + group, cut, &selection);
      }
      most = std::clamp<int64_t>(Worker<T>::kMostCandidates / (2 * largest), 1, kBatch);
      if (!fits) worker.release_from(most);
    }
  }

  void write(int64_t at, Cut<T> cut, const Selection<T>* selection) const {
    if (!selection) cut.threshold = std::numeric_limits<T>::infinity();
    solution_.threshold[at] = cut.threshold, solution_.weight[at] = cut.weight;
    solution_.cost[at] = cut.cost, solution_.tied[at] = cut.tied;
    int64_t list_length = solution_.list_length, count = 0;
    int32_t* rows = solution_.rows + at * list_length;
    T* distances = solution_.distances + at * list_length;
    for (int64_t i = 0; list_length > 0 && selection && i < selection->size; ++i) {
      if (count < list_length)
        rows[count] = selection->rows[i], distances[count] = selection->distances[i];
      count += selection->distances[i] <= cut.threshold;
    }
    solution_.counts[at] = int32_t(count);
    for (; count < list_length; ++count) {
      rows[count] = -1, distances[count] = std::numeric_limits<T>::infinity();
    }
  }

  const Problem<T>& problem_;
  const T* budget_;
  const Solution<T>& solution_;
  int64_t groups_;
  std::vector<Span> spans_;
};

}  // namespace optlik
