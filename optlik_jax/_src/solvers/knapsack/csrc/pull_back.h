// The backward pass, which visits only the rows that move.
//
// Queries go in waves. Threads first share a wave's queries, then the rows that moved, so nothing
// is written by two threads and every sum has one order.
#pragma once

#include <vector>

#include "solve.h"

namespace optlik {

template <typename T, typename F>
class PullBack {
  static constexpr int64_t kWaveEntries = 1 << 20;
  static constexpr int64_t kTaskQueries = 32;

  // A row that moves to a query, with the cotangents of its key and its weight.
  struct Entry {
    int32_t row;
    T distance, to_key, to_weight;
  };

 public:
  PullBack(const Problem<T>& problem, const Solution<T>& solution, const Cotangents<T>& cotangents,
           const Gradients<T>& gradients)
      : problem_(problem),
        points_(problem.points),
        solution_(solution),
        cotangents_(cotangents),
        gradients_(gradients),
        groups_(problem.layout.num_groups),
        width_(problem.width),
        features_(problem.width / F::kParts),
        spans_(group_spans(problem.layout)) {}

  void run(const Threads& threads) {
    if (gradients_.points) std::fill_n(gradients_.points, problem_.rows * width_, T{});
    if (gradients_.weights) std::fill_n(gradients_.weights, problem_.rows, T{});
    std::vector<double> to_scale(F::kScales * width_);
    std::vector<Worker<T>> workers(std::max(threads.count, 1));
    for (first_ = 0; first_ < problem_.queries; first_ = last_) {
      int count = workers_for(threads, plan_wave());
      int64_t tasks = ceil_div(last_ - first_, kTaskQueries);
      std::vector<T> by_task(tasks * to_scale.size());
      parallel_for(threads, count, tasks, [&](int64_t task, int worker) {
        int64_t begin = first_ + task * kTaskQueries, end = std::min(begin + kTaskQueries, last_);
        for (int64_t group = 0; group < groups_; ++group) list(workers[worker], group, begin, end);
        std::vector<T> own(width_ + to_scale.size());
        for (int64_t query = begin; query < end; ++query) to_query(query, own);
        std::copy(own.begin() + width_, own.end(), &by_task[task * to_scale.size()]);
      });
      for (size_t i = 0; i < by_task.size(); ++i) to_scale[i % to_scale.size()] += by_task[i];
      if (gradients_.points || gradients_.weights) {
        parallel_for(threads, count, count, [&](int64_t part, int) {
          to_rows(problem_.rows * part / count, problem_.rows * (part + 1) / count);
        });
      }
    }
    if (gradients_.scale) std::copy(to_scale.begin(), to_scale.end(), gradients_.scale);
  }

 private:
  // Chooses the next queries, makes room for their entries, and returns about their work.
  double plan_wave() {
    starts_.assign(1, 0);
    double work = 0;
    for (last_ = first_; last_ < problem_.queries && last_ - first_ < 128 * kTaskQueries &&
                         starts_.back() < kWaveEntries;
         ++last_) {
      for (int64_t group = 0, at = last_ * groups_; group < groups_; ++group, ++at) {
        bool matters = cotangents_.threshold[at] != 0 || cotangents_.weight[at] != 0 ||
                       cotangents_.cost[at] != 0;
        int64_t count = matters ? solution_.counts[at] : 0;
        starts_.push_back(starts_.back() + count);
        work += (16.0 * count + (count > solution_.list_length) * spans_[group].size() * kBlock) *
                width_;
      }
    }
    entries_.resize(starts_.back());
    return work;
  }

  int64_t start(int64_t query, int64_t group = 0) const {
    return starts_[(query - first_) * groups_ + group];
  }

  // Takes the rows from the forward pass's lists, and searches again where they did not fit.
  void list(Worker<T>& worker, int64_t group, int64_t begin, int64_t end) {
    int64_t again[kBatch];
    int count = 0;
    for (int64_t query = begin; query < end; ++query) {
      int64_t at = query * groups_ + group, list_length = solution_.list_length;
      int64_t size = start(query, group + 1) - start(query, group);
      if (size <= list_length) {
        enter(query, group, solution_.rows + at * list_length,
              solution_.distances + at * list_length, size);
      } else {
        worker.selections[count].start_at(solution_.threshold[at], problem_.weights,
                                          problem_.left_out[query]);
        again[count++] = query;
      }
    }
    if (count == 0) return;
    worker.run(problem_, spans_[group], again, count);
    for (int i = 0; i < count; ++i) {
      const Selection<T>& found = worker.selections[i];
      enter(again[i], group, found.rows.data(), found.distances.data(), found.size);
    }
    worker.release_from(0);
  }

  void enter(int64_t query, int64_t group, const int32_t* rows, const T* distances, int64_t size) {
    int64_t at = query * groups_ + group, to = start(query, group), end = start(query, group + 1);
    T to_cost = cotangents_.cost[at], to_tied = cotangents_.threshold[at] / solution_.tied[at];
    for (int64_t i = 0; i < size && to < end; ++i) {
      T distance = distances[i];
      bool below = distance < solution_.threshold[at];
      T to_key = (below ? to_cost : to_tied) * problem_.weights[rows[i]];
      if (F::kSquared) to_key = distance > 0 ? to_key / distance : 0;
      T to_weight = below ? cotangents_.weight[at] + to_cost * distance : 0;
      entries_[to++] = {rows[i], distance, to_key, to_weight};
    }
    std::fill(entries_.begin() + to, entries_.begin() + end, Entry{});
  }

  // Calls `use(f, slopes)` with the entry's contributions to each feature.
  template <typename Use>
  OPTLIK_INLINE void for_slopes(const Entry& entry, const T* x, Use use) const {
    if (entry.to_key == 0) return;
    const T *point = points_ + entry.row * width_, *scale = problem_.scale;
    const T* second_scale = scale + (F::kScales - 1) * width_;
    T factor = entry.to_key;
    if constexpr (F::kMaximum) {
      int ties = 0;
      for (int64_t f = 0; f < features_; ++f) {
        ties += std::abs(point[f] - x[f]) * scale[f] >= entry.distance;
      }
      factor /= T(std::max(ties, 1));
    }
    for_lanes<T>(features_, [&](int64_t f, auto lanes) {
      using V = decltype(lanes);
      V difference = load<V>(point + f) - load<V>(x + f), by = splat<V>(factor);
      if constexpr (F::kParts == 2) {
        difference += load<V>(point + features_ + f) - load<V>(x + features_ + f);
      }
      if constexpr (F::kMaximum) {
        by = absolute(difference) * load<V>(scale + f) >= entry.distance ? by : V{};
      }
      Slopes<V> slopes = F::slopes(difference, load<V>(scale + f), load<V>(second_scale + f));
      use(f, Slopes<V>{by * slopes.difference, by * slopes.scale, by * slopes.second_scale});
    });
  }

  template <typename V>
  static OPTLIK_INLINE void add(T* to, V value) {
    store(to, load<V>(to) + value);
  }

  // `sums` holds this query's gradient, then the task's gradient in the scales.
  void to_query(int64_t query, std::vector<T>& sums) const {
    if (!gradients_.x && !gradients_.scale) return;
    T *to_x = sums.data(), *to_scale = to_x + width_;
    std::fill_n(to_x, width_, T{});
    for (int64_t i = start(query), end = start(query + 1); i < end; ++i) {
      if (i + 4 < end) __builtin_prefetch(points_ + entries_[i + 4].row * width_);
      for_slopes(entries_[i], problem_.x + query * width_, [&](int64_t f, auto slopes) {
        add(to_x + f, -slopes.difference), add(to_scale + f, slopes.scale);
        if constexpr (F::kScales == 2) add(to_scale + width_ + f, slopes.second_scale);
      });
    }
    if (gradients_.x) std::copy_n(to_x, width_, gradients_.x + query * width_);
  }

  void to_rows(int64_t begin, int64_t end) const {
    for (int64_t query = first_; query < last_; ++query) {
      for (int64_t i = start(query); i < start(query + 1); ++i) {
        const Entry& entry = entries_[i];
        if (entry.row < begin || entry.row >= end) continue;
        if (gradients_.weights) gradients_.weights[entry.row] += entry.to_weight;
        if (!gradients_.points) continue;
        T* to_point = gradients_.points + entry.row * width_;
        for_slopes(entry, problem_.x + query * width_,
                   [&](int64_t f, auto slopes) { add(to_point + f, slopes.difference); });
      }
    }
  }

  const Problem<T>& problem_;
  const T* points_;
  const Solution<T>& solution_;
  const Cotangents<T>& cotangents_;
  const Gradients<T>& gradients_;
  int64_t groups_, width_, features_;
  std::vector<Span> spans_;
  // The wave: its queries, and where the entries of each of their groups start.
  int64_t first_ = 0, last_ = 0;
  std::vector<int64_t> starts_;
  std::vector<Entry> entries_;
};

}  // namespace optlik
