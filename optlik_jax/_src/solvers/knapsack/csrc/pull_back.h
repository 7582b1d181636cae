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
  // The slopes of this many pairs are added in registers, for each visit to a gradient in memory.
  static constexpr int kPairsAtOnce = 4;

  // A row that moves to a query, with the cotangents of its key and its weight.
  struct Entry {
    int32_t row;
    T to_key, to_weight;
    T distance;
  };

  // An entry as one of its ends sees it.
  struct Pair {
    const T* other;
    T to_key;
    T distance;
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
        T* to_task_scale = gradients_.scale ? &by_task[task * to_scale.size()] : nullptr;
        if (gradients_.x || gradients_.scale) to_queries(begin, end, to_task_scale);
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
      if (F::kMaximum && to_key != 0) to_key /= T(count_largest(query, rows[i], distance));
      T to_weight = below ? cotangents_.weight[at] + to_cost * distance : 0;
      entries_[to++] = {rows[i], to_key, to_weight, distance};
    }
    std::fill(entries_.begin() + to, entries_.begin() + end, Entry{});
  }

  // Under a maximum, the features that reach it share its derivative.
  int count_largest(int64_t query, int32_t row, T distance) const {
    const T* point = points_ + row * width_;
    const T* x = problem_.x + query * width_;
    int count = 0;
    for (int64_t f = 0; f < features_; ++f) {
      count += std::abs(point[f] - x[f]) * problem_.scale[f] >= distance;
    }
    return std::max(count, 1);
  }

  template <typename V>
  static OPTLIK_INLINE void add(T* to, V value) {
    store(to, load<V>(to) + value);
  }

  // Adds the slopes of some pairs to the gradient of the end that they share. A distance is even in
  // the difference, so this serves a query and a row alike.
  template <bool kWithScale>
  void add_slopes(const T* shared, const Pair* pairs, size_t count, T* to_shared,
                  T* to_scale) const {
    const T* scale = problem_.scale;
    const T* second_scale = scale + (F::kScales - 1) * width_;
    int64_t features = features_;
    for (size_t first = 0; first < count; first += kPairsAtOnce) {
      Pair some[kPairsAtOnce];
      for (size_t i = 0; i < kPairsAtOnce; ++i) {
        some[i] = first + i < count ? pairs[first + i] : Pair{shared, 0, 0};
        size_t next = first + kPairsAtOnce + i;
        if (next < count) __builtin_prefetch(pairs[next].other);
      }
      for_lanes<T>(features, [&](int64_t f, auto lanes) {
        using V = decltype(lanes);
        Slopes<V> sums{};
        OPTLIK_UNROLL
        for (const Pair& pair : some) {
          V difference = load<V>(shared + f) - load<V>(pair.other + f);
          if constexpr (F::kParts == 2) {
            difference += load<V>(shared + features + f) - load<V>(pair.other + features + f);
          }
          V by = splat<V>(pair.to_key);
          if constexpr (F::kMaximum) {
            by = absolute(difference) * load<V>(scale + f) >= pair.distance ? by : V{};
          }
          Slopes<V> slopes = F::slopes(difference, load<V>(scale + f), load<V>(second_scale + f));
          sums.difference = mul_add(by, slopes.difference, sums.difference);
          sums.scale = mul_add(by, slopes.scale, sums.scale);
          sums.second_scale = mul_add(by, slopes.second_scale, sums.second_scale);
        }
        add(to_shared + f, sums.difference);
        if (kWithScale) add(to_scale + f, sums.scale);
        if (kWithScale && F::kScales == 2) add(to_scale + width_ + f, sums.second_scale);
      });
    }
  }

  void to_queries(int64_t begin, int64_t end, T* to_scale) const {
    std::vector<Pair> pairs;
    std::vector<T> unwanted(width_);
    for (int64_t query = begin; query < end; ++query) {
      pairs.clear();
      for (int64_t i = start(query); i < start(query + 1); ++i) {
        const Entry& entry = entries_[i];
        if (entry.to_key == 0) continue;
        pairs.push_back({points_ + entry.row * width_, entry.to_key, entry.distance});
      }
      T* to_x = gradients_.x ? gradients_.x + query * width_ : unwanted.data();
      std::fill_n(to_x, width_, T{});
      const T* x = problem_.x + query * width_;
      if (to_scale) {
        add_slopes<true>(x, pairs.data(), pairs.size(), to_x, to_scale);
      } else {
        add_slopes<false>(x, pairs.data(), pairs.size(), to_x, nullptr);
      }
    }
  }

  // Calls `visit(query, entry)` for the wave's entries of some rows, in the order of the queries.
  template <typename Visit>
  void for_entries_of(int64_t begin, int64_t end, Visit visit) const {
    for (int64_t query = first_; query < last_; ++query) {
      for (int64_t i = start(query); i < start(query + 1); ++i) {
        if (entries_[i].row >= begin && entries_[i].row < end) visit(query, entries_[i]);
      }
    }
  }

  void to_rows(int64_t begin, int64_t end) const {
    if (gradients_.weights) {
      for_entries_of(begin, end, [&](int64_t, const Entry& entry) {
        gradients_.weights[entry.row] += entry.to_weight;
      });
    }
    if (!gradients_.points) return;

    // A counting sort brings each row's pairs together. Each row's place moves from start to end.
    std::vector<size_t> places(end - begin + 1);
    for_entries_of(begin, end, [&](int64_t, const Entry& entry) {
      places[entry.row - begin + 1] += entry.to_key != 0;
    });
    std::partial_sum(places.begin(), places.end(), places.begin());
    std::vector<Pair> pairs(places.back());
    for_entries_of(begin, end, [&](int64_t query, const Entry& entry) {
      if (entry.to_key == 0) return;
      pairs[places[entry.row - begin]++] = {problem_.x + query * width_, entry.to_key,
                                            entry.distance};
    });

    size_t first = 0;
    for (int64_t row = begin; row < end; ++row) {
      size_t last = places[row - begin];
      add_slopes<false>(points_ + row * width_, pairs.data() + first, last - first,
                        gradients_.points + row * width_, nullptr);
      first = last;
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
