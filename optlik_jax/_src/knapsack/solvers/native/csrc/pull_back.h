// The backward pass, which visits only the rows that move. ../derivatives.py has the formulas.
//
// Queries go in *waves*, which bound the memory. Threads first share a wave's queries, and then the
// rows that moved. So nothing is written by two threads, and every sum has one order.
#pragma once

#include <numeric>
#include <vector>

#include "parallel.h"
#include "scan.h"
#include "slopes.h"

namespace optlik {

template <typename T>
class PullBack {
  // A wave ends at this many moves, which is 16 MiB in float32, or at this many queries.
  static constexpr int64_t kWaveMoves = 1 << 20;
  static constexpr int64_t kWaveQueries = 4096;
  // Enough queries that those which are scanned again can be filtered.
  static constexpr int64_t kTaskQueries = 32;
  // An estimate, for each feature of a move.
  static constexpr double kOperationsPerSlope = 16;

  // A row that moves to a query, with the cotangents of its key and its weight.
  struct Move {
    int32_t row;
    T to_key;
    T to_weight;
    T distance;
  };

 public:
  PullBack(const Problem<T>& problem, const Solution<T>& solution, const Cotangents<T>& cotangents,
           const Gradients<T>& gradients)
      : problem_(problem),
        solution_(solution),
        cotangents_(cotangents),
        gradients_(gradients),
        add_slopes_(add_slopes_for(problem)),
        num_classes_(problem.layout.num_classes),
        spans_(class_spans(problem.layout)) {}

  void run(const Threads& threads) {
    int64_t num_rows = problem_.num_rows;
    if (gradients_.points) std::fill_n(gradients_.points, num_rows * problem_.width, T{});
    if (gradients_.weights) std::fill_n(gradients_.weights, num_rows, T{});
    size_t num_scales = (problem_.form == Form::kCapped ? 2 : 1) * problem_.width;
    std::vector<double> to_scales(num_scales);
    std::vector<Scanner<T>> scanners(std::max(threads.count, 1));

    while (wave_end_ < problem_.num_queries) {
      int num_workers = workers_for(threads, plan_next_wave());
      int64_t num_tasks = ceil_div(wave_end_ - wave_begin_, kTaskQueries);
      std::vector<T> to_scales_by_task(num_tasks * num_scales);
      parallel_for(threads, num_workers, num_tasks, [&](int64_t task, int worker) {
        int64_t begin = wave_begin_ + task * kTaskQueries;
        int64_t end = std::min(begin + kTaskQueries, wave_end_);
        for (int64_t label = 0; label < num_classes_; ++label) {
          find_moves(scanners[worker], label, begin, end);
        }
        T* to_task_scales = gradients_.scales ? &to_scales_by_task[task * num_scales] : nullptr;
        if (gradients_.queries || gradients_.scales) add_to_queries(begin, end, to_task_scales);
      });
      for (size_t i = 0; i < to_scales_by_task.size(); ++i) {
        to_scales[i % num_scales] += to_scales_by_task[i];
      }

      if (!gradients_.points && !gradients_.weights) continue;
      parallel_for(threads, num_workers, num_workers, [&](int64_t part, int) {
        int64_t begin = num_rows * part / num_workers;
        int64_t end = num_rows * (part + 1) / num_workers;
        if (gradients_.weights) add_to_weights(begin, end);
        if (gradients_.points) add_to_points(begin, end);
      });
    }
    if (gradients_.scales) std::copy(to_scales.begin(), to_scales.end(), gradients_.scales);
  }

 private:
  // Chooses the next queries, makes room for their moves, and returns about their operations.
  OPTLIK_NOINLINE double plan_next_wave() {
    wave_begin_ = wave_end_;
    int64_t last_end = std::min(problem_.num_queries, wave_begin_ + kWaveQueries);
    move_starts_.assign(1, 0);
    double operations = 0;
    for (; wave_end_ < last_end && move_starts_.back() < kWaveMoves; ++wave_end_) {
      for (int64_t label = 0; label < num_classes_; ++label) {
        int64_t at = wave_end_ * num_classes_ + label;
        bool matters = cotangents_.threshold[at] != 0 || cotangents_.weight[at] != 0 ||
                       cotangents_.cost[at] != 0;
        int64_t count = matters ? solution_.counts[at] : 0;
        move_starts_.push_back(move_starts_.back() + count);
        operations += kOperationsPerSlope * count;
        if (count > solution_.listing.length) operations += spans_[label].size() * kBlock;
      }
    }
    moves_.resize(move_starts_.back());
    return operations * problem_.width;
  }

  // Returns where a query's moves from a class start. Those of the next class or query follow.
  int64_t first_move(int64_t query, int64_t label = 0) const {
    return move_starts_[(query - wave_begin_) * num_classes_ + label];
  }

  // Takes the rows from the forward pass's lists, and scans again where they did not fit.
  OPTLIK_NOINLINE void find_moves(Scanner<T>& scanner, int64_t label, int64_t begin, int64_t end) {
    int64_t length = solution_.listing.length;
    int64_t unlisted[kTaskQueries];
    int num_unlisted = 0;
    for (int64_t query = begin; query < end; ++query) {
      int64_t at = query * num_classes_ + label;
      int64_t count = first_move(query, label + 1) - first_move(query, label);
      if (count <= length) {
        write_moves(query, label, solution_.rows + at * length, solution_.distances + at * length,
                    count);
        continue;
      }
      typename Reservoir<T>::Request request;
      request.budget = kInfinity<T>;
      request.row_weights = problem_.weights;
      request.left_out = problem_.left_out[query];
      request.keeps_all_ties = true;
      request.keeps_weightless = solution_.listing.weightless;
      request.known_threshold = solution_.threshold[at];
      scanner.reservoirs[num_unlisted].start(request);
      unlisted[num_unlisted] = query;
      ++num_unlisted;
    }
    if (num_unlisted == 0) return;

    scanner.run(problem_, spans_[label], unlisted, num_unlisted);
    for (int i = 0; i < num_unlisted; ++i) {
      const Reservoir<T>& reservoir = scanner.reservoirs[i];
      write_moves(unlisted[i], label, reservoir.rows(), reservoir.distances(), reservoir.size());
    }
    scanner.release_from(0);
  }

  // Turns the cotangents of one cut into those of its rows' keys and weights.
  OPTLIK_NOINLINE void write_moves(int64_t query, int64_t label, const int32_t* rows,
                                   const T* distances, int64_t count) {
    int64_t at = query * num_classes_ + label;
    T to_cost = cotangents_.cost[at];
    T to_tied = cotangents_.threshold[at] / solution_.tied[at];  // For each unit of tied weight.
    Move* moves = moves_.data() + first_move(query, label);
    int64_t room = first_move(query, label + 1) - first_move(query, label);
    count = std::min(count, room);

    for (int64_t i = 0; i < count; ++i) {
      T distance = distances[i];
      bool is_below = distance < solution_.threshold[at];
      T to_key = (is_below ? to_cost : to_tied) * problem_.weights[rows[i]];
      if (is_euclidean(problem_.form)) to_key = distance > 0 ? to_key / distance : 0;
      if (problem_.form == Form::kLInf && to_key != 0) {
        to_key /= T(count_largest_terms(query, rows[i], distance));
      }
      T to_weight = is_below ? cotangents_.weight[at] + to_cost * distance : 0;
      moves[i] = {rows[i], to_key, to_weight, distance};
    }
    std::fill(moves + count, moves + room, Move{});
  }

  // Counts the features that reach a maximum, since they share its derivative.
  int count_largest_terms(int64_t query, int32_t row, T distance) const {
    const T* point = problem_.point(row);
    const T* x = problem_.query(query);
    int count = 0;
    for (int64_t f = 0; f < problem_.width; ++f) {
      count += std::abs(point[f] - x[f]) * problem_.scales[f] >= distance;
    }
    return std::max(count, 1);
  }

  OPTLIK_NOINLINE void add_to_queries(int64_t begin, int64_t end, T* to_scales) const {
    std::vector<Pair<T>> pairs;
    std::vector<T> unwanted(problem_.width);
    for (int64_t query = begin; query < end; ++query) {
      pairs.clear();
      for (int64_t i = first_move(query); i < first_move(query + 1); ++i) {
        const Move& move = moves_[i];
        if (move.to_key == 0) continue;
        pairs.push_back({problem_.point(move.row), move.to_key, move.distance});
      }
      T* to_query = unwanted.data();
      if (gradients_.queries) to_query = gradients_.queries + query * problem_.width;
      std::fill_n(to_query, problem_.width, T{});
      add_slopes_(problem_, problem_.query(query), pairs.data(), pairs.size(), to_query, to_scales);
    }
  }

  // Calls `visit(query, move)` for the wave's moves of some rows, in the order of the queries.
  template <typename Visit>
  void for_moves_of_rows(int64_t begin, int64_t end, Visit visit) const {
    for (int64_t query = wave_begin_; query < wave_end_; ++query) {
      for (int64_t i = first_move(query); i < first_move(query + 1); ++i) {
        if (moves_[i].row >= begin && moves_[i].row < end) visit(query, moves_[i]);
      }
    }
  }

  void add_to_weights(int64_t begin, int64_t end) const {
    for_moves_of_rows(begin, end, [&](int64_t, const Move& move) {
      gradients_.weights[move.row] += move.to_weight;
    });
  }

  OPTLIK_NOINLINE void add_to_points(int64_t begin, int64_t end) const {
    // A counting sort brings each row's pairs together. Each row's place moves from start to end.
    std::vector<size_t> places(end - begin + 1);
    for_moves_of_rows(begin, end, [&](int64_t, const Move& move) {
      places[move.row - begin + 1] += move.to_key != 0;
    });
    std::partial_sum(places.begin(), places.end(), places.begin());
    std::vector<Pair<T>> pairs(places.back());
    for_moves_of_rows(begin, end, [&](int64_t query, const Move& move) {
      if (move.to_key == 0) return;
      size_t& place = places[move.row - begin];
      pairs[place] = {problem_.query(query), move.to_key, move.distance};
      ++place;
    });

    size_t first = 0;
    for (int64_t row = begin; row < end; ++row) {
      size_t count = places[row - begin] - first;
      T* to_point = gradients_.points + row * problem_.width;
      add_slopes_(problem_, problem_.point(row), pairs.data() + first, count, to_point, nullptr);
      first += count;
    }
  }

  const Problem<T>& problem_;
  const Solution<T>& solution_;
  const Cotangents<T>& cotangents_;
  const Gradients<T>& gradients_;
  AddSlopes<T> add_slopes_;
  int64_t num_classes_;
  std::vector<Span> spans_;

  int64_t wave_begin_ = 0;
  int64_t wave_end_ = 0;
  std::vector<int64_t> move_starts_;  // For each of the wave's queries and classes, and the end.
  std::vector<Move> moves_;
};

}  // namespace optlik
