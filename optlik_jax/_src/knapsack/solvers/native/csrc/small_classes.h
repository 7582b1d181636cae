// Euclidean distances to short classes of wide rows, from a matrix product.
//
// Much of such a class may move, so nothing is gained by ruling rows out. The queries lie across
// the lanes of vectors, and lane_knapsacks.h finds their thresholds together.
#pragma once

#include <vector>

#include "exact_distances.h"
#include "lane_knapsacks.h"

namespace optlik {

template <typename T>
class SmallClasses {
  using V = Vector<T>;
  using Integers = Vector<Bits<T>>;
  static constexpr int kWidth = kLanes<T>;

  // The products that stay in registers: this many rows by this many vectors of queries.
  static constexpr int kTileRows = 6;
  static constexpr int kTileVectors = kVectorRegisters / 8;
  // |p|^2 + |x|^2 - 2 p.x cancels for a near pair. It is trusted if it keeps this share of |x|^2,
  // as in ../../distances/products.py. Other pairs are measured from their differences.
  static constexpr T kTrustedShare = T(1) / 16;
  // A trusted square is thus off by some tens of eps. Distances that are relatively closer than
  // this may be equal but for that rounding.
  static constexpr T kTieMargin = 128 * kEpsilon<T>;
  // The centre is the mean of about this many rows. Any point among them would do.
  static constexpr int64_t kCentreRows = 128;

  // These were timed on benchmarks/embeddings.py. In longer classes the filter wins, in narrower
  // rows the differences cost little, and fewer queries would leave most lanes idle.
  static constexpr int64_t kMaxBlocks = 32;
  static constexpr int64_t kMinFeatures = 32;
  static constexpr int64_t kMinQueries = 4;

 public:
  // Adjacent classes are measured together, up to this many blocks, so that tiny ones fill a tile.
  static constexpr int64_t kSharedBlocks = 16;

  static bool suits(const Problem<T>& problem, const Listing& listing, Span span) {
    bool can_list = !listing.ranked && !listing.weightless;
    return problem.form == Form::kL2 && !problem.weights_by_query && can_list &&
           span.size() <= kMaxBlocks && problem.width >= kMinFeatures &&
           problem.num_queries >= kMinQueries;
  }

  // Returns the mean of some rows, around which the product loses few digits.
  static std::vector<T> centre_of(const Problem<T>& problem) {
    std::vector<T> centre(problem.width);
    int count = 0;
    int64_t step = ceil_div(problem.num_rows, kCentreRows);
    for (int64_t row = 0; row < problem.num_rows; row += step) {
      if (!(problem.weights[row] > 0)) continue;
      for (int64_t f = 0; f < problem.width; ++f) centre[f] += problem.point(row)[f];
      ++count;
    }
    for (T& sum : centre) sum = std::isfinite(sum) ? sum / T(std::max(count, 1)) : 0;
    return centre;
  }

  // Takes up the queries from `begin` to `end`, at most `kBatch` of them.
  OPTLIK_NOINLINE SmallClasses(const Problem<T>& problem, const T* centre, int64_t begin,
                               int64_t end)
      : problem_(problem),
        num_features_(problem.width),
        centre_(centre),
        first_query_(begin),
        num_queries_(int(end - begin)),
        num_vectors_(int(ceil_div(num_queries_, kWidth))),
        queries_(num_vectors_ * num_features_),
        query_norms_(num_vectors_),
        left_out_(num_vectors_),
        centred_rows_(kTileRows * num_features_) {
    for (int q = 0; q < num_vectors_ * kWidth; ++q) {
      int v = q / kWidth;
      int lane = q % kWidth;
      query_norms_[v][lane] = write_centred(problem.query(query_at(q)), centred_rows_.data());
      for (int64_t f = 0; f < num_features_; ++f) {
        queries_[v * num_features_ + f][lane] = centred_rows_[f];
      }
      left_out_[v][lane] = problem.left_out[query_at(q)];
      leaves_out_ |= left_out_[v][lane] != kNoRow;
    }
  }

  int64_t first_query() const { return first_query_; }

  bool has_measured(Span span) const {
    return measured_.begin <= span.begin && span.end <= measured_.end;
  }

  // Finds the squared distances to the rows of these blocks that have weight.
  OPTLIK_NOINLINE void measure(Span span) {
    measured_ = span;
    rows_.clear();
    rows_before_.clear();
    for (int64_t block = span.begin; block < span.end; ++block) {
      rows_before_.push_back(num_rows());
      append_weighted_rows(problem_, {block, block + 1}, rows_);
    }
    size_t needed = rows_.size() * num_vectors_;
    if (squares_.size() < needed) squares_.resize(needed);
    are_finite_ = true;
    for (int first = 0; first < num_rows(); first += kTileRows) measure_rows(first);
  }

  // Writes a measured class's cuts and lists. Returns the queries that need exact distances
  // instead.
  OPTLIK_NOINLINE std::vector<int64_t> solve(int64_t label, Span span, const T* budgets,
                                             const Solution<T>& solution, Stats& stats) {
    knapsacks_.set_class(problem_, span);
    if (int(distances_.size()) < knapsacks_.padded_size())
      distances_.resize(knapsacks_.padded_size());
    int first_row = rows_before_[span.begin - measured_.begin];

    std::vector<int64_t> unsolved;
    for (int v = 0; v < num_vectors_; ++v) {
      solve_vector(v, squares_of(v) + first_row, label, budgets, solution, stats, unsolved);
    }
    return unsolved;
  }

 private:
  // Spare lanes repeat the last query.
  int64_t query_at(int place) const { return first_query_ + std::min(place, num_queries_ - 1); }

  int num_rows() const { return int(rows_.size()); }
  V* squares_of(int v) { return squares_.data() + v * num_rows(); }

  void solve_vector(int v, V* squares, int64_t label, const T* all_budgets,
                    const Solution<T>& solution, Stats& stats, std::vector<int64_t>& unsolved) {
    int num_lanes = std::min(kWidth, num_queries_ - v * kWidth);
    int64_t stride = problem_.layout.num_classes;
    int64_t start = query_at(v * kWidth) * stride + label;
    T lane_budgets[kWidth];
    for (int lane = 0; lane < kWidth; ++lane) {
      lane_budgets[lane] = all_budgets[start + std::min(lane, num_lanes - 1) * stride];
    }
    V budgets = load<V>(lane_budgets);

    if (leaves_out_) knapsacks_.hide(squares, left_out_[v]);
    Cut<V> cut;
    bool is_solved = are_finite_ && knapsacks_.try_nearest_few(squares, budgets, cut);
    (is_solved ? stats.nearest_few : stats.bisected) += num_lanes;

    V* distances = distances_.data();
    if (!is_solved || solution.listing.length > 0) {
      for (int i = 0; i < knapsacks_.size(); ++i) distances[i] = root(squares[i]);
    }
    if (!is_solved) cut = knapsacks_.bisect(distances, budgets, left_out_[v]);
    for (int lane = 0; lane < num_lanes; ++lane) {
      int64_t at = start + lane * stride;
      solution.threshold[at] = cut.threshold[lane];
      solution.weight[at] = cut.weight[lane];
      solution.cost[at] = cut.cost[lane];
      solution.tied[at] = cut.tied[lane];
      solution.counts[at] = 0;
    }

    if (solution.listing.length == 0) return;
    if (solution.listing.sorted) {
      knapsacks_.write_nearest(distances, num_lanes, start, stride, solution);
      return;
    }
    for (int lane = 0; lane < num_lanes; ++lane) {
      if (!knapsacks_.write_movers(distances, lane, kTieMargin, start + lane * stride, solution)) {
        unsolved.push_back(query_at(v * kWidth + lane));
      }
    }
  }

  // Writes the squared distances from every query to a tile of the rows.
  void measure_rows(int first_row) {
    int count = std::min(kTileRows, num_rows() - first_row);
    T norms[kTileRows] = {};
    for (int r = 0; r < count; ++r) {
      norms[r] =
          write_centred(problem_.point(rows_[first_row + r]), &centred_rows_[r * num_features_]);
    }
    int v = 0;
    for (; v + kTileVectors <= num_vectors_; v += kTileVectors) {
      // A class's rows may lie anywhere in memory, so each product fetches one that comes later.
      int later = first_row + count + v / kTileVectors;
      if (later < num_rows()) prefetch_for_later(problem_.point(rows_[later]), num_features_);
      measure_tile<kTileVectors>(first_row, count, norms, v);
    }
    for (; v < num_vectors_; ++v) measure_tile<1>(first_row, count, norms, v);
  }

  template <int Vectors>
  OPTLIK_INLINE void measure_tile(int first_row, int count, const T* norms, int first_vector) {
    V products[kTileRows][Vectors];
    multiply(&queries_[first_vector * num_features_], products);
    for (int v = first_vector; v < first_vector + Vectors; ++v) {
      V* squares = squares_of(v) + first_row;
      V query_norms = query_norms_[v];
      V least_trusted = kTrustedShare * query_norms;
      for (int r = 0; r < count; ++r) {
        V square = (query_norms + norms[r]) - 2 * products[r][v - first_vector];
        squares[r] = square;
        // An overflow fails the test too, since 0 times infinity is NaN.
        unsigned untrusted = under(0 * square + square, least_trusted);
        if (untrusted) repair(squares[r], untrusted, first_row + r, v);
      }
    }
  }

  // Multiplies the centred rows by some vectors of queries.
  template <int Vectors>
  OPTLIK_INLINE void multiply(const V* queries, V (&products)[kTileRows][Vectors]) const {
    const T* rows = centred_rows_.data();
    int64_t num_features = num_features_;
    // These stay in registers, since every index is known. The caller's array cannot.
    V sums[kTileRows][Vectors] = {};
    for (int64_t f = 0; f < num_features; ++f) {
      OPTLIK_UNROLL
      for (int r = 0; r < kTileRows; ++r) {
        V value = splat<V>(rows[r * num_features + f]);
        OPTLIK_UNROLL
        for (int v = 0; v < Vectors; ++v) {
          sums[r][v] = mul_add(value, queries[v * num_features + f], sums[r][v]);
        }
      }
    }
    OPTLIK_UNROLL
    for (int r = 0; r < kTileRows; ++r) {
      OPTLIK_UNROLL
      for (int v = 0; v < Vectors; ++v) products[r][v] = sums[r][v];
    }
  }

  // Measures some lanes of one row's squares again, from the differences.
  OPTLIK_NOINLINE void repair(V& squares, unsigned lanes, int i, int v) {
    const T* point = problem_.point(rows_[i]);
    for (; lanes; lanes = without_lowest_bit(lanes)) {
      int lane = lowest_bit(lanes);
      const T* x = problem_.query(query_at(v * kWidth + lane));
      T square = squared_norm([&](int64_t f, auto lanes) {
        using L = decltype(lanes);
        return (load<L>(point + f) - load<L>(x + f)) * load<L>(problem_.scales + f);
      });
      squares[lane] = square;
      are_finite_ &= std::isfinite(square);
    }
  }

  // Writes a row centred and scaled, and returns its squared norm.
  OPTLIK_INLINE T write_centred(const T* row, T* to) const {
    const T* centre = centre_;
    const T* scales = problem_.scales;
    return squared_norm([&](int64_t f, auto lanes) {
      using L = decltype(lanes);
      L value = (load<L>(row + f) - load<L>(centre + f)) * load<L>(scales + f);
      store(to + f, value);
      return value;
    });
  }

  // Adds up the squares of `entries(f, lanes)`, which gives a vector or a single number.
  template <typename Entries>
  OPTLIK_INLINE T squared_norm(Entries entries) const {
    int64_t num_features = num_features_;
    int64_t f = 0;
    V sums{};
    for (; f + kWidth <= num_features; f += kWidth) {
      V values = entries(f, V{});
      sums = mul_add(values, values, sums);
    }
    T total = sum_of_lanes<T>(sums);
    for (; f < num_features; ++f) {
      T value = entries(f, T{});
      total += value * value;
    }
    return total;
  }

  const Problem<T>& problem_;
  int64_t num_features_;
  const T* centre_;

  int64_t first_query_;
  int num_queries_;
  int num_vectors_;
  std::vector<V> queries_;  // [vectors, features], centred and scaled.
  std::vector<V> query_norms_;
  std::vector<Integers> left_out_;
  bool leaves_out_ = false;

  Span measured_{0, 0};
  std::vector<int32_t> rows_;
  std::vector<int> rows_before_;  // For each measured block.
  std::vector<T> centred_rows_;   // [kTileRows, features]
  std::vector<V> squares_;        // [vectors, rows]
  bool are_finite_ = true;

  LaneKnapsacks<T> knapsacks_;
  std::vector<V> distances_;  // From one vector of queries to one class.
};

}  // namespace optlik
