// The forward pass: shares the knapsacks among the threads, and chooses the path of each class.
#pragma once

#include <numeric>
#include <optional>
#include <vector>

#include "parallel.h"
#include "scan.h"
#include "small_classes.h"

namespace optlik {

template <typename T>
class Solver {
  // These only share out the work, and are estimates.
  //
  // Besides its distances, a knapsack costs about this many operations.
  static constexpr double kOperationsPerKnapsack = 1e3;
  // Reading the rows from memory takes as long as measuring them for this many queries.
  static constexpr int64_t kQueriesPerRead = 8;
  // With this many tasks each, the threads finish at about the same time.
  static constexpr int kTasksPerWorker = 16;
  // A class's candidates may reach this many times their bound before a batch is cut down, since
  // seldom does every row of every query stay one.
  static constexpr int64_t kTolerableExcess = 4;
  static constexpr int64_t kMaxCandidates = Scanner<T>::kMaxCandidates;

  // What one thread keeps from task to task.
  struct Worker {
    Scanner<T> scanner;
    std::vector<T> scratch;
    // Arranging a batch's queries for the product costs as much as solving several classes.
    std::optional<SmallClasses<T>> small_classes;
    // How many queries a large class's last batch had memory for. At first one query finds out.
    int64_t affordable_queries = 1;
  };

 public:
  Solver(const Problem<T>& problem, const T* budgets, const Solution<T>& solution)
      : problem_(problem),
        budgets_(budgets),
        solution_(solution),
        num_classes_(problem.layout.num_classes),
        spans_(class_spans(problem.layout)) {}

  Stats run(const Threads& threads) {
    // Padding comes last, and the threads should share only the rest.
    int64_t num_queries = problem_.num_queries;
    while (num_queries > 0 && is_skipped(num_queries - 1)) {
      --num_queries;
      for (int64_t label = 0; label < num_classes_; ++label) write_skipped(num_queries, label);
    }
    if (num_queries == 0) return {};
    if (std::any_of(spans_.begin(), spans_.end(), [&](Span span) { return is_small(span); })) {
      centre_ = SmallClasses<T>::centre_of(problem_);
    }

    // A task is a batch of queries and a run of adjacent classes, so that threads do not write to
    // the same cache lines.
    int num_workers = workers_for(threads, count_operations(num_queries));
    int64_t even_share = round_up(ceil_div(num_queries, num_workers), kIndependentSums);
    int64_t batch_size = std::min<int64_t>(kBatch, even_share);
    int64_t num_batches = ceil_div(num_queries, batch_size);
    int64_t num_runs = std::min(num_classes_, ceil_div(kTasksPerWorker * num_workers, num_batches));

    std::vector<Worker> workers(num_workers);
    parallel_for(threads, num_workers, num_batches * num_runs, [&](int64_t task, int worker) {
      int64_t begin = task / num_runs * batch_size;
      int64_t end = std::min(begin + batch_size, num_queries);
      int64_t run = task % num_runs;
      int64_t last_label = (run + 1) * num_classes_ / num_runs;
      for (int64_t label = run * num_classes_ / num_runs; label < last_label; ++label) {
        solve_class(workers[worker], label, last_label, begin, end);
      }
    });

    Stats stats;
    for (const Worker& worker : workers) stats.add(worker.scanner.stats);
    return stats;
  }

 private:
  double count_operations(int64_t num_queries) const {
    int64_t terms = problem_.form == Form::kGiven ? 1 : problem_.width;
    // A tree reads few of the rows.
    int64_t passes = problem_.index.boxes ? num_queries : std::max(num_queries, kQueriesPerRead);
    return double(passes) * problem_.num_rows * terms +
           kOperationsPerKnapsack * num_queries * num_classes_;
  }

  bool is_small(Span span) const {
    return SmallClasses<T>::suits(problem_, solution_.listing, span);
  }

  bool is_skipped(int64_t query) const {
    const T* budgets = budgets_ + query * num_classes_;
    return std::none_of(budgets, budgets + num_classes_, [](T budget) { return budget >= 0; });
  }

  // Returns the blocks of a small class, and of those after it that can be measured with it.
  Span with_neighbours(int64_t label, int64_t last_label) const {
    Span span = spans_[label];
    for (int64_t next = label + 1; next < last_label; ++next) {
      if (spans_[next].end - span.begin > SmallClasses<T>::kSharedBlocks) break;
      span.end = std::max(span.end, spans_[next].end);
    }
    return span;
  }

  void solve_class(Worker& worker, int64_t label, int64_t last_label, int64_t begin,
                   int64_t end) const {
    if (spans_[label].size() == 0) {  // Nothing can move, whatever the budget.
      for (int64_t query = begin; query < end; ++query) write_skipped(query, label);
      return;
    }
    std::vector<int64_t> queries;
    if (is_small(spans_[label])) {
      std::optional<SmallClasses<T>>& small = worker.small_classes;
      if (!small || small->first_query() != begin) {
        small.emplace(problem_, centre_.data(), begin, end);
      }
      if (!small->has_measured(spans_[label])) small->measure(with_neighbours(label, last_label));
      queries = small->solve(label, spans_[label], budgets_, solution_, worker.scanner.stats);
    } else {
      queries.resize(end - begin);
      std::iota(queries.begin(), queries.end(), begin);
    }
    if (!queries.empty()) scan_class(worker, label, queries);
  }

  // Scans for the queries in as few batches as memory allows. At a large radius each keeps many
  // candidates, and one that outgrows its share waits for a smaller batch.
  OPTLIK_NOINLINE void scan_class(Worker& worker, int64_t label,
                                  std::vector<int64_t>& waiting) const {
    Span span = spans_[label];
    bool always_fits = span.size() * kBlock * kBatch <= kTolerableExcess * kMaxCandidates;
    std::reverse(waiting.begin(), waiting.end());  // The next is last.
    while (!waiting.empty()) {
      int64_t batch_size = always_fits ? kBatch : worker.affordable_queries;
      bool is_bounded = !always_fits && batch_size > 1;
      int64_t share = is_bounded ? kMaxCandidates / batch_size : problem_.num_rows;

      int64_t queries[kBatch];
      int count = 0;
      while (!waiting.empty() && count < batch_size) {
        int64_t query = waiting.back();
        waiting.pop_back();
        if (!(budgets_[query * num_classes_ + label] >= 0)) {
          write_skipped(query, label);
          continue;
        }
        worker.scanner.reservoirs[count].start(request_for(query, label, share));
        queries[count] = query;
        ++count;
      }
      worker.scanner.run(problem_, span, queries, count);

      int64_t most_candidates = 1;
      for (int i = 0; i < count; ++i) {
        Reservoir<T>& reservoir = worker.scanner.reservoirs[i];
        most_candidates = std::max(most_candidates, reservoir.size());
        if (reservoir.gave_up()) {
          most_candidates = std::max(most_candidates, 2 * share);
          waiting.push_back(queries[i]);
        } else {
          finish(reservoir, worker.scratch, queries[i] * num_classes_ + label);
        }
      }
      if (always_fits) continue;
      // The next queries may need twice as many.
      int64_t affordable = kMaxCandidates / (2 * most_candidates);
      worker.affordable_queries = std::clamp<int64_t>(affordable, 1, kBatch);
      worker.scanner.release_from(worker.affordable_queries);
    }
  }

  typename Reservoir<T>::Request request_for(int64_t query, int64_t label,
                                             int64_t max_candidates) const {
    typename Reservoir<T>::Request request;
    request.budget = budgets_[query * num_classes_ + label];
    request.row_weights = problem_.weights;
    if (problem_.weights_by_query) request.row_weights += query * problem_.num_rows;
    request.left_out = problem_.left_out[query];
    request.keeps_all_ties = solution_.listing.length > 0;
    request.keeps_weightless = solution_.listing.weightless;
    request.max_candidates = max_candidates;
    return request;
  }

  // Writes the cut and the list of a reservoir that has been offered every row.
  void finish(Reservoir<T>& reservoir, std::vector<T>& scratch, int64_t at) const {
    const Listing& listing = solution_.listing;
    Cut<T> cut = reservoir.finish(scratch);
    write_cut(cut, at);
    if (listing.ranked) reservoir.rank(cut, listing.length);
    if (listing.sorted) reservoir.sort(cut, listing.length);

    int32_t* listed_rows = solution_.rows + at * listing.length;
    T* listed_distances = solution_.distances + at * listing.length;
    int64_t count = 0;
    for (int64_t i = 0; listing.length > 0 && i < reservoir.size(); ++i) {
      T distance = reservoir.distances()[i];
      // Every row is written, and one that stays is overwritten. A branch would be mispredicted.
      if (count < listing.length) {
        listed_rows[count] = reservoir.rows()[i];
        listed_distances[count] = distance;
      }
      count += distance <= cut.threshold;
    }
    end_list(solution_, at, count);
  }

  void write_skipped(int64_t query, int64_t label) const {
    int64_t at = query * num_classes_ + label;
    write_cut({kInfinity<T>, 0, 0, 0}, at);
    end_list(solution_, at, 0);
  }

  void write_cut(Cut<T> cut, int64_t at) const {
    solution_.threshold[at] = cut.threshold;
    solution_.weight[at] = cut.weight;
    solution_.cost[at] = cut.cost;
    solution_.tied[at] = cut.tied;
  }

  const Problem<T>& problem_;
  const T* budgets_;
  const Solution<T>& solution_;
  int64_t num_classes_;
  std::vector<Span> spans_;
  std::vector<T> centre_;  // That of `SmallClasses`, if there are any.
};

}  // namespace optlik
