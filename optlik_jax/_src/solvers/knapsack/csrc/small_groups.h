// Euclidean distances to short groups of wide rows, with one query in each lane of a vector.
//
// Much of such a group may move, so nothing is gained by ruling rows out. All its distances come
// from one matrix product, and a vector of queries finds its thresholds together.
#pragma once

#include <limits>
#include <vector>

#include "index.h"
#include "measure.h"

namespace optlik {

template <typename T>
class SmallGroups {
  using V = Vector<T>;
  using Mask = Vector<Bits<T>>;
  static constexpr T kInfinity = std::numeric_limits<T>::infinity();
  static constexpr int kWide = kLanes<T>;
  // The products that stay in registers: this many rows by this many vectors of queries.
  static constexpr int kRows = 5, kVectors = kVectorBytes == 64 ? 4 : 2;
  static constexpr int kChains = kVectorBytes == 64 ? 4 : 2;
  // As in ../../distances/products.py.
  static constexpr T kTrustedShare = T(1) / 16;
  static constexpr int64_t kCentreRows = 128;
  // Distances this close, relatively, may be equal but for the product's rounding. A trusted square
  // is at least `kTrustedShare` of the norms that were rounded, so it is off by some tens of eps.
  static constexpr T kTieMargin = 128 * std::numeric_limits<T>::epsilon();

 public:
  // In longer groups the screen wins, and in narrower rows the differences cost little.
  static constexpr int64_t kMostBlocks = 32, kLeastWidth = 32;
  // Fewer queries would leave most lanes idle.
  static constexpr int64_t kLeastQueries = 4;

  static bool suits(const Problem<T>& problem, Span span) {
    return problem.form == Form::kL2 && problem.width >= kLeastWidth && !problem.own_weights &&
           span.size() <= kMostBlocks && problem.queries >= kLeastQueries;
  }

  // The mean of some rows, around which the product loses few digits.
  static std::vector<T> centre_of(const Problem<T>& problem) {
    std::vector<T> centre(problem.width);
    int count = 0;
    for (int64_t row = 0; row < problem.rows; row += ceil_div(problem.rows, kCentreRows)) {
      if (!(problem.weights[row] > 0)) continue;
      const T* point = problem.points + row * problem.width;
      for (int64_t f = 0; f < problem.width; ++f) centre[f] += point[f];
      ++count;
    }
    for (T& sum : centre) sum = std::isfinite(sum) ? sum / T(std::max(count, 1)) : 0;
    return centre;
  }

  // Takes up the queries from `first` to `last`, at most `kBatch` of them.
  SmallGroups(const Problem<T>& problem, const T* centre, int64_t first, int64_t last)
      : problem_(problem),
        width_(problem.width),
        centre_(centre),
        first_(first),
        count_(int(last - first)),
        vectors_(int(ceil_div(count_, kWide))),
        x_(vectors_ * width_),
        norms_(vectors_),
        left_out_(vectors_),
        tile_(kRows * width_) {
    for (int q = 0; q < vectors_ * kWide; ++q) {
      int64_t query = first + std::min(q, count_ - 1);
      norms_[q / kWide][q % kWide] = centred(problem.x + query * width_, tile_.data());
      left_out_[q / kWide][q % kWide] = problem.left_out[query];
      for (int64_t f = 0; f < width_; ++f) x_[q / kWide * width_ + f][q % kWide] = tile_[f];
    }
  }

  int64_t first() const { return first_; }

  // Writes one group's cuts and lists. Returns the queries that need exact distances instead.
  std::vector<int64_t> solve(int64_t group, Span span, const T* budgets,
                             const Solution<T>& solution) {
    std::vector<int64_t> unsolved;
    rows_.clear(), weights_.clear();
    for (int64_t slot = span.begin * kBlock; slot < span.end * kBlock; ++slot) {
      int32_t row = problem_.layout.slots[slot];
      if (row < 0 || !(problem_.weights[row] > 0)) continue;
      rows_.push_back(row), weights_.push_back(problem_.weights[row]);
    }
    size_ = int(rows_.size());
    stride_ = kChains * int(ceil_div(size_, kChains)), weights_.resize(stride_);
    distances_.resize(std::max<size_t>(distances_.size(), stride_ * vectors_));
    for (int row = 0; row < size_; row += kRows) measure(row);

    for (int v = 0; v < vectors_; ++v) {
      int lanes = std::min(kWide, count_ - v * kWide);
      int64_t groups = problem_.layout.num_groups, start = (first_ + v * kWide) * groups + group;
      V budget = splat<V>(T(-1));
      for (int lane = 0; lane < lanes; ++lane) budget[lane] = budgets[start + lane * groups];
      Cut<V> cut = cut_for(distances_.data() + v * stride_, budget, left_out_[v]);
      for (int64_t lane = 0, at = start; lane < lanes; ++lane, at += groups) {
        solution.threshold[at] = cut.threshold[lane], solution.weight[at] = cut.weight[lane];
        solution.cost[at] = cut.cost[lane], solution.tied[at] = cut.tied[lane];
        solution.counts[at] = 0;
      }
      V* distances = distances_.data() + v * stride_;
      if (solution.sorted) {
        write_nearest(distances, start, lanes, solution);
      } else if (solution.list_length > 0) {
        for (int lane = 0; lane < lanes; ++lane) {
          bool is_listed = write_movers(distances, lane, start + lane * groups, solution);
          if (!is_listed) unsolved.push_back(first_ + v * kWide + lane);
        }
      }
    }
    return unsolved;
  }

 private:
  // Writes a row centred and scaled, and returns its squared norm.
  OPTLIK_INLINE T centred(const T* row, T* to) const {
    const T *centre = centre_, *scale = problem_.scale;
    return squared_norm([&](int64_t f, auto lanes) {
      using L = decltype(lanes);
      L value = (load<L>(row + f) - load<L>(centre + f)) * load<L>(scale + f);
      return store(to + f, value), value;
    });
  }

  __attribute__((noinline)) T from_differences(int32_t row, int query) const {
    const T* point = problem_.points + row * width_;
    const T* x = problem_.x + (first_ + std::min(query, count_ - 1)) * width_;
    return squared_norm([&](int64_t f, auto lanes) {
      using L = decltype(lanes);
      return (load<L>(point + f) - load<L>(x + f)) * load<L>(problem_.scale + f);
    });
  }

  template <typename Entry>
  OPTLIK_INLINE T squared_norm(Entry entry) const {
    V sums{};
    int64_t f = 0, width = width_;
    for (; f + kWide <= width; f += kWide) {
      V value = entry(f, V{});
      sums = mul_add(value, value, sums);
    }
    T total = sum<T>(sums);
    for (; f < width; ++f) {
      T value = entry(f, T{});
      total += value * value;
    }
    return total;
  }

  // The distances from every query to `kRows` rows.
  void measure(int first_row) {
    T norms[kRows] = {};
    for (int r = 0; r < std::min(kRows, size_ - first_row); ++r) {
      norms[r] = centred(problem_.points + rows_[first_row + r] * width_, &tile_[r * width_]);
    }
    int v = 0;
    for (; v + kVectors <= vectors_; v += kVectors) multiply<kVectors>(first_row, v, norms);
    for (; v < vectors_; ++v) multiply<1>(first_row, v, norms);
  }

  template <int Vectors>
  OPTLIK_INLINE void multiply(int first_row, int first_vector, const T* norms) {
    const T* tile = tile_.data();
    const V* x = &x_[first_vector * width_];
    V sums[kRows][Vectors] = {}, products[kRows][Vectors];
    for (int64_t f = 0, width = width_; f < width; ++f) {
      OPTLIK_UNROLL
      for (int r = 0; r < kRows; ++r) {
        V value = splat<V>(tile[r * width + f]);
        OPTLIK_UNROLL
        for (int v = 0; v < Vectors; ++v) sums[r][v] = mul_add(value, x[v * width + f], sums[r][v]);
      }
    }
    OPTLIK_UNROLL
    for (int r = 0; r < kRows; ++r) {
      OPTLIK_UNROLL
      for (int v = 0; v < Vectors; ++v) products[r][v] = sums[r][v];
    }
    for (int r = 0; r < std::min(kRows, size_ - first_row); ++r) {
      for (int v = first_vector; v < first_vector + Vectors; ++v) {
        V squares = (norms_[v] + norms[r]) - 2 * products[r][v - first_vector];
        // An overflow or NaN fails the test too, since the first term is then NaN.
        unsigned untrusted = under(0 * squares + squares, kTrustedShare * norms_[v]);
        for (; untrusted; untrusted &= untrusted - 1) {
          int lane = __builtin_ctz(untrusted);
          squares[lane] = from_differences(rows_[first_row + r], v * kWide + lane);
        }
        distances_[v * stride_ + first_row + r] = root(squares);
      }
    }
  }

  // The cost of the rows up to a probe, and the nearest distances on its two sides.
  struct Price {
    V cost, previous, next;
  };

  // Several sums side by side hide the latency of each.
  OPTLIK_INLINE Price price(const V* distances, V probe) const {
    const T* weights = weights_.data();
    Price parts[kChains];
    OPTLIK_UNROLL
    for (Price& part : parts) part = {V{}, V{}, splat<V>(kInfinity)};
    for (int i = 0; i < size_; i += kChains) {
      OPTLIK_UNROLL
      for (int j = 0; j < kChains; ++j) {
        V d = distances[i + j], within = d <= probe ? d : V{};
        parts[j].cost = mul_add(within, splat<V>(weights[i + j]), parts[j].cost);
        parts[j].previous = larger(within, parts[j].previous);
        parts[j].next = smaller(d <= probe ? splat<V>(kInfinity) : d, parts[j].next);
      }
    }
    Price total = parts[0];
    OPTLIK_UNROLL
    for (int j = 1; j < kChains; ++j) {
      total = {total.cost + parts[j].cost, larger(total.previous, parts[j].previous),
               smaller(total.next, parts[j].next)};
    }
    return total;
  }

  // Bisects between two actual distances, which each step moves to other actual ones.
  Cut<V> cut_for(V* distances, V budget, Mask left_out) const {
    const V zero{}, infinity = splat<V>(kInfinity);
    const T* weights = weights_.data();
    V low = infinity, stranded{}, poison{};
    // A row that cannot move goes to infinity, where no probe reaches it.
    for (int i = 0; i < size_; ++i) {
      V d = left_out == rows_[i] ? zero : distances[i];
      stranded += d < infinity ? zero : splat<V>(weights[i]), poison = d != d ? d : poison;
      d = distances[i] = left_out == rows_[i] ? infinity : smaller(d, infinity);
      low = smaller(d, low);
    }
    std::fill(distances + size_, distances + stride_, infinity);
    Price all = price(distances, splat<V>(std::numeric_limits<T>::max()));
    budget = budget >= 0 ? budget : infinity;
    low = all.cost > budget ? low : infinity;
    V high = all.cost > budget ? all.previous : infinity;
    while (under(low, high)) {
      auto [cost, previous, next] =
          price(distances, (V)((Mask)low + (((Mask)high - (Mask)low) >> 1)));
      V raised = cost > budget ? low : next, lowered = cost > budget ? previous : high;
      auto is_open = low < high;
      low = is_open ? raised : low, high = is_open ? lowered : high;
    }
    Cut<V> cut{low, zero, poison, low < infinity ? zero : stranded};
    for (int i = 0; i < size_; ++i) {
      V d = distances[i], weight = splat<V>(weights[i]);
      cut.weight += d < low ? weight : zero;
      cut.cost = mul_add(d < low ? d : zero, weight, cut.cost);
    }
    return cut;
  }

  // Lists the rows that move to one query, whose cut is written at `at`. It gives up where the
  // derivatives need exact distances: tied rows share theirs, and rows that do not fit in the list
  // are found again by comparing their distances with the threshold.
  bool write_movers(const V* distances, int lane, int64_t at, const Solution<T>& solution) const {
    T threshold = solution.threshold[at];
    if (!(threshold < kInfinity) || std::isnan(solution.cost[at])) return false;
    int64_t length = solution.list_length;
    int32_t* to_rows = solution.rows + at * length;
    T* to_distances = solution.distances + at * length;

    int32_t count = 0;
    int near_threshold = 0;
    T tied = 0;
    for (int i = 0; i < size_; ++i) {
      T distance = distances[i][lane];
      // Every row is written, and one that stays is overwritten. A branch would be mispredicted.
      if (count < length) {
        to_rows[count] = rows_[i];
        to_distances[count] = distance;
      }
      count += distance <= threshold;
      near_threshold += std::abs(distance - threshold) <= kTieMargin * threshold;
      tied += weights_[i] * T(distance == threshold);
    }
    if (count > length || near_threshold > 1) return false;

    std::fill(to_rows + count, to_rows + length, -1);
    std::fill(to_distances + count, to_distances + length, kInfinity);
    solution.counts[at] = count;
    solution.tied[at] = tied;
    return true;
  }

  // Sorts every lane at once, with the rows beside their distances. This is Batcher's merge
  // exchange (Knuth, volume 3, algorithm 5.2.2M), whose comparisons do not depend on the data.
  static void sort_lanes(V* distances, Mask* rows, int size) {
    auto exchange = [=](int first, int second) {
      V a = distances[first];
      V b = distances[second];
      Mask row_a = rows[first];
      Mask row_b = rows[second];
      auto swaps = b < a;
      distances[first] = swaps ? b : a;
      distances[second] = swaps ? a : b;
      rows[first] = swaps ? row_b : row_a;
      rows[second] = swaps ? row_a : row_b;
    };
    // Compares the places `i` and `i + gap`, for `i` in every other run from `offset` on.
    auto pass = [=](int run, int offset, int gap) {
      for (int start = offset; start + gap < size; start += 2 * run) {
        for (int i = start; i < std::min(start + run, size - gap); ++i) exchange(i, i + gap);
      }
    };
    int longest = 1;
    while (2 * longest < size) longest *= 2;
    for (int run = longest; run > 0; run /= 2) {
      pass(run, 0, run);
      for (int reach = longest; reach > run; reach /= 2) pass(run, run, reach - run);
    }
  }

  // Writes the lists of the queries in some lanes. `start` is the first one's place in a solution.
  void write_nearest(V* distances, int64_t start, int lanes, const Solution<T>& solution) {
    sorted_rows_.resize(size_);
    for (int i = 0; i < size_; ++i) {
      sorted_rows_[i] = distances[i] < kInfinity ? Mask{} + rows_[i] : Mask{} - 1;
    }
    sort_lanes(distances, sorted_rows_.data(), size_);

    int64_t length = solution.list_length;
    int64_t filled = std::min<int64_t>(length, size_);
    for (int lane = 0; lane < lanes; ++lane) {
      int64_t at = start + lane * problem_.layout.num_groups;
      int32_t* to_rows = solution.rows + at * length;
      T* to_distances = solution.distances + at * length;
      int32_t count = 0;
      for (int64_t place = 0; place < filled; ++place) {
        to_rows[place] = int32_t(sorted_rows_[place][lane]);
        to_distances[place] = distances[place][lane];
        count += to_rows[place] >= 0;
      }
      std::fill(to_rows + filled, to_rows + length, -1);
      std::fill(to_distances + filled, to_distances + length, kInfinity);
      solution.counts[at] = count;
    }
  }

  const Problem<T>& problem_;
  int64_t width_;
  const T* centre_;
  int64_t first_;
  int count_, vectors_, size_ = 0, stride_ = 0;
  std::vector<V> x_, norms_, distances_;  // [vectors, width], [vectors] and [vectors, rows].
  std::vector<Mask> left_out_;
  std::vector<Mask> sorted_rows_;
  std::vector<T> tile_, weights_;
  std::vector<int32_t> rows_;
};

}  // namespace optlik
