// The kernel against a sort in long double, with no JAX. `make kernel-test` runs it under
// AddressSanitizer and UBSan for each instruction set that the machine has.
#include "kernel.h"

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <limits>
#include <random>
#include <thread>
#include <vector>

namespace {

using optlik::Form;
using optlik::kBlock;
using Real = long double;

enum class Data { kNormal, kTied, kEqual, kFarthestFirst, kFarClusters, kOneWild, kCount };

struct Case {
  Form form;
  Data data;
  int rows, width, queries, groups;
  double movers;
  bool tree;
};

int checks = 0;

void expect_near(Real actual, Real expected, Real tolerance, const char* what, const Case& c) {
  ++checks;
  if (std::abs(actual - expected) <= tolerance) return;
  std::printf("%s is %Lg, not %Lg: form %d, data %d, %d x %d, %d queries, %g move, tree %d\n", what,
              actual, expected, int(c.form), int(c.data), c.rows, c.width, c.queries, c.movers,
              c.tree);
  std::exit(1);
}

template <typename T>
class Trial {
  static constexpr Real kTolerance = 300 * std::numeric_limits<T>::epsilon();
  static constexpr int kListLength = 24;

 public:
  Trial(Case c, unsigned seed) : c_(c), random_(seed) {
    points_ = draw(c.rows, true), x_ = draw(c.queries, false);
    for (int i = 0; i < 2 * c.width; ++i) scale_.push_back(seed % 2 ? 1 : T(random_() % 8) / 4);
    for (int i = 0; i < c.rows; ++i) weights_.push_back(seed % 3 ? 1 : T(random_() % 4));
    for (int q = 0; q < c.queries; ++q) left_out_.push_back(q % 2 ? -1 : int(random_() % c.rows));
    for (int group = 0; group < c.groups; ++group) {
      for (int row = group; row < c.rows; row += c.groups) slots_.push_back(row);
      while (slots_.size() % kBlock) slots_.push_back(~group);
      groups_.resize(slots_.size() / kBlock, group);
    }
  }

  void run() {
    std::vector<std::thread> started;
    optlik::Threads threads{3, [&](auto task) { started.emplace_back(task); }, 1e4};
    optlik::Problem<T> problem = arrange(threads);
    size_t count = size_t(c_.queries) * c_.groups;
    std::vector<T> budget(count), threshold(count), weight(count), cost(count), tied(count);
    std::vector<T> distances(count * kListLength), zeros(count), ones(count, 1),
        to_weights(c_.rows);
    std::vector<T> to_points(points_.size()), to_x(x_.size()), to_scale(scale_.size());
    std::vector<int32_t> counts(count), rows(count * kListLength);
    std::vector<Sorted> sorted;
    for (size_t at = 0; at < count; ++at) {
      sorted.push_back(in_order(int(at / c_.groups), int(at % c_.groups)));
      const Sorted& own = sorted.back();
      Real typical = own.empty() ? 1 : own[std::min(size_t(c_.movers), own.size() - 1)].first;
      budget[at] = T(0.77 * c_.movers * typical);
    }
    optlik::Solution<T> solution{threshold.data(), weight.data(), cost.data(),
                                 tied.data(),      counts.data(), rows.data(),
                                 distances.data(), kListLength,   false};
    for (int list_length : {0, kListLength}) {
      solution.list_length = list_length;
      optlik::Kernel<T>::solve(problem, budget.data(), solution, threads);
      for (size_t at = 0; at < count; ++at) {
        Real partial = std::isinf(threshold[at]) ? 0 : (budget[at] - cost[at]) / threshold[at];
        Real expected = greedy(sorted[at], budget[at]);
        expect_near(weight[at] + partial, expected, kTolerance * expected, "the value", c_);
      }
    }
    for (size_t at = 0; at < count; ++at) {
      for (int i = 0; counts[at] <= kListLength && i < counts[at]; ++i) {
        Real exact = distance(int(at / c_.groups), rows[at * kListLength + i]);
        expect_near(distances[at * kListLength + i], exact, kTolerance * exact, "a listed distance",
                    c_);
      }
    }
    if (c_.form != Form::kGiven) {
      // The sums below the thresholds are linear in the weights, and in the scales together.
      optlik::Kernel<T>::pull_back(problem, solution, {zeros.data(), ones.data(), zeros.data()},
                                   {nullptr, nullptr, nullptr, to_weights.data()}, threads);
      expect_dot(to_weights, weights_, weight, "the derivative in the weights");
      optlik::Kernel<T>::pull_back(problem, solution, {zeros.data(), zeros.data(), ones.data()},
                                   {to_points.data(), to_x.data(), to_scale.data(), nullptr},
                                   threads);
      expect_dot(to_scale, scale_, cost, "the derivative in the scales");
      // Moving the points and the queries together changes no distance.
      Real net = 0;
      Real size = 0;
      for (const std::vector<T>* gradient : {&to_points, &to_x}) {
        for (T slope : *gradient) {
          net += slope;
          size += std::abs(slope);
        }
      }
      expect_near(net, 0, 30 * kTolerance * size, "the derivative of a common shift", c_);
    }
    std::vector<int32_t> movers = counts;
    solution.sorted = true;
    optlik::Kernel<T>::solve(problem, budget.data(), solution, threads);
    for (size_t at = 0; at < count; ++at) {
      // Rounding may decide whether one more row moves.
      bool fits = movers[at] < kListLength && c_.data == Data::kNormal;
      if (fits) expect_near(counts[at] >= movers[at] - 1, 1, 0, "a list's having its movers", c_);
      expect_nearest(sorted[at], &distances[at * kListLength], counts[at]);
    }
    for (std::thread& thread : started) thread.join();
  }

 private:
  using Sorted = std::vector<std::pair<Real, Real>>;

  std::vector<T> draw(int count, bool are_points) {
    std::normal_distribution<double> normal;
    std::vector<T> values;
    for (int i = 0; i < count * c_.width; ++i) {
      double value = normal(random_);
      int row = i / c_.width;
      if (c_.data == Data::kTied) value = std::round(value);
      if (c_.data == Data::kEqual && are_points) value = 1;
      if (c_.data == Data::kFarthestFirst && are_points) value += count - row;
      if (c_.data == Data::kFarClusters) value = 1e-2 * value + 1e4 * (row % 3);
      if (c_.data == Data::kOneWild && i == 0) value = 1e12;
      values.push_back(T(value));
    }
    return values;
  }

  optlik::Problem<T> arrange(const optlik::Threads& threads) {
    optlik::Layout layout{slots_.data(), groups_.data(), int64_t(groups_.size()), c_.groups};
    optlik::Problem<T> problem{
        c_.form,    layout,           {},        c_.rows,       c_.width,
        c_.queries, points_.data(),   x_.data(), scale_.data(), weights_.data(),
        false,      left_out_.data(), false};
    if (c_.form == Form::kGiven) {
      for (int i = 0; i < c_.queries * c_.rows; ++i)
        given_.push_back(T(distance(i / c_.rows, i % c_.rows)));
      problem.width = c_.rows, problem.x = given_.data();
      return problem;
    }
    ordered_.resize(slots_.size()), panels_.resize(slots_.size() * c_.width);
    boxes_.resize(groups_.size() * 4 * c_.width);
    T* boxes = c_.tree ? boxes_.data() : nullptr;
    optlik::Kernel<T>::build_index(layout, points_.data(), c_.width, scale_.data(), ordered_.data(),
                                   panels_.data(), boxes, threads);
    problem.layout.slots = ordered_.data(), problem.index = {panels_.data(), boxes};
    return problem;
  }

  Real distance(int query, int row) const {
    Real total = 0;
    for (int f = 0; f < c_.width; ++f) {
      Real gap = std::abs(Real(points_[row * c_.width + f]) - x_[query * c_.width + f]);
      Real term = scale_[f] * (c_.form == Form::kHamming ? gap != 0 : gap);
      if (c_.form == Form::kCapped)
        term += scale_[c_.width + f] * std::min<Real>(gap, optlik::kCap);
      total = c_.form == Form::kLInf ? std::max(total, term)
                                     : total + (c_.form == Form::kL2 ? term * term : term);
    }
    return c_.form == Form::kL2 ? std::sqrt(total) : total;
  }

  Sorted in_order(int query, int group) const {
    Sorted sorted;
    for (int row = group; row < c_.rows; row += c_.groups) {
      if (row != left_out_[query]) sorted.emplace_back(distance(query, row), weights_[row]);
    }
    std::sort(sorted.begin(), sorted.end());
    return sorted;
  }

  static Real greedy(const Sorted& sorted, Real budget) {
    Real value = 0;
    for (auto [distance, weight] : sorted) {
      if (distance * weight > budget) return value + budget / distance;
      value += weight, budget -= distance * weight;
    }
    return value;
  }

  void expect_nearest(const Sorted& sorted, const T* listed, int count) const {
    int place = 0;
    for (auto [distance, weight] : sorted) {
      if (weight == 0 || place == count) continue;
      expect_near(listed[place++], distance, kTolerance * distance, "a sorted distance", c_);
    }
    expect_near(count, place, 0, "the length of a sorted list", c_);
  }

  void expect_dot(const std::vector<T>& a, const std::vector<T>& b, const std::vector<T>& parts,
                  const char* what) const {
    Real actual = 0, expected = 0;
    for (size_t i = 0; i < a.size(); ++i) actual += Real(a[i]) * b[i];
    for (T part : parts) expected += part;
    expect_near(actual, expected, 30 * kTolerance * expected, what, c_);
  }

  Case c_;
  std::mt19937 random_;
  std::vector<T> points_, x_, scale_, weights_, given_, panels_, boxes_;
  std::vector<int32_t> left_out_, slots_, groups_, ordered_;
};

// Two rows that differ in their last digit keep that difference through a map.
void test_map_rows() {
  float rows[] = {16777216.f, 1.f, 16777216.f, 2.f}, centre[] = {0, 0}, map[] = {1, 1}, mapped[4];
  optlik::Kernel<float>::map_rows(rows, 2, 2, centre, map, 1, mapped, {});
  expect_near((mapped[2] - mapped[0]) + (mapped[3] - mapped[1]), 1, 0, "a mapped difference", {});
}

bool is_supported() {
#if defined(__AVX512F__)
  return __builtin_cpu_supports("avx512bw");
#elif defined(__AVX2__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return true;
#endif
}

__attribute__((noinline)) void test_everything() {
  const int shapes[][4] = {{1, 1, 1, 1},     {37, 3, 5, 3},   {700, 67, 14, 1}, {2500, 2, 21, 1},
                           {4300, 9, 30, 2}, {1100, 5, 1, 1}, {230, 41, 70, 7}};
  unsigned seed = 0;
  for (Form form :
       {Form::kGiven, Form::kL1, Form::kL2, Form::kLInf, Form::kHamming, Form::kCapped}) {
    for (int data = 0; data < int(Data::kCount); ++data) {
      for (auto [rows, width, queries, groups] : shapes) {
        for (double movers : {0.0, 7.0, 300.0}) {
          seed += 1 + (seed % 7 == 0);
          Case c{form,    Data(data), rows,   width,
                 queries, groups,     movers, form != Form::kHamming && seed % 5 < 2};
          seed % 11 < 7 ? Trial<float>(c, seed).run() : Trial<double>(c, seed).run();
        }
      }
    }
  }
  test_map_rows();
}

}  // namespace

int main(int, char** arguments) {
  if (!is_supported())
    return std::printf("%s: compiled, but this CPU cannot run it\n", arguments[0]) < 0;
  test_everything();
  std::printf("%s: %d checks passed\n", arguments[0], checks);
}
