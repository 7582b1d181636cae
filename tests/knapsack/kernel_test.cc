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
using optlik::Listing;
using optlik::Stats;
using Real = long double;

enum class Data { kNormal, kTied, kEqual, kFarthestFirst, kFarClusters, kOneOutlier, kCount };

struct Case {
  Form form;
  Data data;
  int rows;
  int features;
  int queries;
  int classes;
  double movers;  // About how many rows of a class the budget moves.
  bool has_tree = false;
  bool has_scales = false;
  bool has_weights = false;
};

int num_checks = 0;

void expect(bool holds, const char* what, const Case& c) {
  ++num_checks;
  if (holds) return;
  std::printf("Wrong: %s. Form %d, data %d, %d x %d, %d queries, %g move, tree %d\n", what,
              int(c.form), int(c.data), c.rows, c.features, c.queries, c.movers, c.has_tree);
  std::exit(1);
}

void expect_near(Real actual, Real expected, Real tolerance, const char* what, const Case& c) {
  bool is_near = std::abs(actual - expected) <= tolerance;
  if (!is_near) std::printf("Got %Lg, not %Lg.\n", actual, expected);
  expect(is_near, what, c);
}

// One random problem, and the checks of everything that the kernel does with it.
template <typename T>
class Trial {
  static constexpr Real kTolerance = 300 * std::numeric_limits<T>::epsilon();
  static constexpr int kListLength = 24;

  struct Row {
    Real distance;
    Real weight;
  };

 public:
  Trial(Case c, unsigned seed)
      : c_(c),
        random_(seed),
        width_(c.form == Form::kSplitL2 ? 2 * c.features : c.features),
        count_(size_t(c.queries) * c.classes),
        threads_{3, [this](auto task) { started_.emplace_back(task); }, 1e4} {
    points_ = draw(c.rows, true);
    queries_ = draw(c.queries, false);
    bool has_scales = c.has_scales && c.form != Form::kSplitL2;
    for (int i = 0; i < 2 * width_; ++i) scales_.push_back(has_scales ? draw_scale() : 1);
    for (int i = 0; i < c.rows; ++i) weights_.push_back(c.has_weights ? T(random_() % 4) : 1);
    for (int q = 0; q < c.queries; ++q) left_out_.push_back(q % 2 ? -1 : int(random_() % c.rows));
    arrange();
    choose_budgets();
  }

  ~Trial() {
    for (std::thread& thread : started_) thread.join();
  }

  // Returns the paths that the plain values took.
  Stats check_values() { return solve({}); }

  void check_everything() {
    check_values();
    solve({kListLength});
    check_listed_distances();
    std::vector<int32_t> num_movers = counts_;
    if (c_.form != Form::kGiven) {
      check_derivatives_of_cost();
      solve({kListLength, /*weightless=*/true});
      check_derivatives_in_weights();
    }
    solve({kListLength, false, /*ranked=*/true});
    check_ranked_lists();
    solve({kListLength, false, false, /*sorted=*/true});
    check_sorted_lists(num_movers);
  }

 private:
  // As in a learned metric, some are so small that the quantized bound leaves their terms out.
  T draw_scale() {
    T scale = T(random_() % 8) / 4;
    return random_() % 3 ? scale : scale / 256;
  }

  std::vector<T> draw(int count, bool are_points) {
    std::normal_distribution<double> normal;
    std::vector<T> values(count * width_);
    for (int row = 0; row < count; ++row) {
      for (int f = 0; f < c_.features; ++f) {
        double value = normal(random_);
        if (c_.data == Data::kTied) value = std::round(value);
        if (c_.data == Data::kEqual && are_points) value = 1;
        if (c_.data == Data::kFarthestFirst && are_points) value += count - row;
        if (c_.data == Data::kFarClusters) value = 1e-2 * value + 1e4 * (row % 3);
        if (c_.data == Data::kOneOutlier && row + f == 0) value = 1e12;
        values[row * width_ + f] = T(value);
        if (width_ > c_.features) values[row * width_ + c_.features + f] = T(value - T(value));
      }
    }
    return values;
  }

  void arrange() {
    for (int label = 0; label < c_.classes; ++label) {
      for (int row = label; row < c_.rows; row += c_.classes) slots_.push_back(row);
      while (slots_.size() % kBlock) slots_.push_back(~label);
      block_classes_.resize(slots_.size() / kBlock, label);
    }
    int64_t num_blocks = block_classes_.size();
    problem_.form = c_.form;
    problem_.layout = {slots_.data(), block_classes_.data(), num_blocks, c_.classes};
    problem_.num_rows = c_.rows;
    problem_.num_queries = c_.queries;
    problem_.weights = weights_.data();
    problem_.left_out = left_out_.data();
    if (c_.form == Form::kGiven) {
      for (int i = 0; i < c_.queries * c_.rows; ++i) {
        given_distances_.push_back(T(distance(i / c_.rows, i % c_.rows)));
      }
      problem_.width = c_.rows;
      problem_.queries = given_distances_.data();
      return;
    }

    ordered_slots_.resize(slots_.size());
    panels_.resize(slots_.size() * width_);
    boxes_.resize(num_blocks * 4 * width_);
    T* boxes = c_.has_tree ? boxes_.data() : nullptr;
    optlik::Kernel<T>::build_index(problem_.layout, points_.data(), width_, scales_.data(),
                                   ordered_slots_.data(), panels_.data(), boxes, threads_);
    problem_.layout.slots = ordered_slots_.data();
    problem_.index = {panels_.data(), boxes};
    problem_.width = width_;
    problem_.points = points_.data();
    problem_.queries = queries_.data();
    problem_.scales = scales_.data();
  }

  Real distance(int query, int row) const {
    const T* point = &points_[row * width_];
    const T* x = &queries_[query * width_];
    bool is_euclidean = c_.form == Form::kL2 || c_.form == Form::kSplitL2;
    Real total = 0;
    for (int f = 0; f < c_.features; ++f) {
      Real difference = Real(point[f]) - x[f];
      if (width_ > c_.features) difference += Real(point[c_.features + f]) - x[c_.features + f];
      Real size = std::abs(difference);
      Real term = scales_[f] * (c_.form == Form::kHamming ? size != 0 : size);
      if (c_.form == Form::kCapped)
        term += scales_[width_ + f] * std::min<Real>(size, optlik::kCap);
      if (is_euclidean) term *= term;
      total = c_.form == Form::kLInf ? std::max(total, term) : total + term;
    }
    return is_euclidean ? std::sqrt(total) : total;
  }

  // Sorts each class for each query, and gives it a budget that moves about `movers` rows.
  void choose_budgets() {
    for (size_t at = 0; at < count_; ++at) {
      int query = int(at / c_.classes);
      std::vector<Row> rows;
      for (int row = int(at % c_.classes); row < c_.rows; row += c_.classes) {
        if (row != left_out_[query]) rows.push_back({distance(query, row), weights_[row]});
      }
      std::sort(rows.begin(), rows.end(), [](Row a, Row b) { return a.distance < b.distance; });
      Real typical = rows.empty() ? 1 : rows[std::min(size_t(c_.movers), rows.size() - 1)].distance;
      budgets_.push_back(T(0.77 * c_.movers * typical));
      sorted_.push_back(rows);
    }
  }

  Real greedy(size_t at) const {
    Real budget = budgets_[at];
    Real value = 0;
    for (Row row : sorted_[at]) {
      if (row.distance * row.weight > budget) return value + budget / row.distance;
      value += row.weight;
      budget -= row.distance * row.weight;
    }
    return value;
  }

  Real moved_at_threshold(size_t at) const {
    return std::isinf(threshold_[at]) ? 0 : (budgets_[at] - cost_[at]) / threshold_[at];
  }

  // Solves with some lists, and checks the values.
  Stats solve(Listing listing) {
    for (std::vector<T>* array : {&threshold_, &weight_, &cost_, &tied_}) array->assign(count_, -1);
    counts_.assign(count_, -1);
    listed_rows_ = std::vector<int32_t>(count_ * listing.length);
    listed_distances_ = std::vector<T>(count_ * listing.length);
    solution_ = {listing,      threshold_.data(), weight_.data(),      cost_.data(),
                 tied_.data(), counts_.data(),    listed_rows_.data(), listed_distances_.data()};
    Stats stats = optlik::Kernel<T>::solve(problem_, budgets_.data(), solution_, threads_);
    for (size_t at = 0; at < count_; ++at) {
      Real expected = greedy(at);
      expect_near(weight_[at] + moved_at_threshold(at), expected, kTolerance * expected,
                  "the value", c_);
    }
    return stats;
  }

  void check_listed_distances() const {
    for (size_t at = 0; at < count_; ++at) {
      for (int i = 0; counts_[at] <= kListLength && i < counts_[at]; ++i) {
        Real exact = distance(int(at / c_.classes), listed_rows_[at * kListLength + i]);
        expect_near(listed_distances_[at * kListLength + i], exact, kTolerance * exact,
                    "a listed distance", c_);
      }
    }
  }

  // The weight below the thresholds is linear in the weights.
  void check_derivatives_in_weights() {
    std::vector<T> zeros(count_);
    std::vector<T> ones(count_, 1);
    std::vector<T> to_weights(c_.rows);
    optlik::Kernel<T>::pull_back(problem_, solution_, {zeros.data(), ones.data(), zeros.data()},
                                 {nullptr, nullptr, nullptr, to_weights.data()}, threads_);
    expect_dot(to_weights, weights_, weight_, "the derivative in the weights");
  }

  // The cost grows in proportion to all the scales, and a common shift does not change it.
  void check_derivatives_of_cost() {
    std::vector<T> zeros(count_);
    std::vector<T> ones(count_, 1);
    std::vector<T> to_points(points_.size());
    std::vector<T> to_queries(queries_.size());
    std::vector<T> to_scales(c_.form == Form::kCapped ? 2 * width_ : width_);
    optlik::Kernel<T>::pull_back(problem_, solution_, {zeros.data(), zeros.data(), ones.data()},
                                 {to_points.data(), to_queries.data(), to_scales.data(), nullptr},
                                 threads_);
    expect_dot(to_scales, scales_, cost_, "the derivative in the scales");

    Real net = 0;
    Real size = 0;
    for (const std::vector<T>* gradient : {&to_points, &to_queries}) {
      for (T slope : *gradient) {
        net += slope;
        size += std::abs(slope);
      }
    }
    expect_near(net, 0, 30 * kTolerance * size, "the derivative of a common shift", c_);
  }

  // The listed masses fall. They add up to the value, unless the list is full.
  void check_ranked_lists() const {
    check_listed_distances();
    for (size_t at = 0; at < count_; ++at) {
      expect(counts_[at] <= kListLength, "the length of a ranked list", c_);
      Real total = 0;
      Real previous = std::numeric_limits<Real>::infinity();
      for (int i = 0; i < counts_[at]; ++i) {
        Real mass = weights_[listed_rows_[at * kListLength + i]];
        bool is_tied = listed_distances_[at * kListLength + i] == threshold_[at];
        if (is_tied) mass *= moved_at_threshold(at) / tied_[at];
        expect(mass > 0 && mass <= previous * (1 + kTolerance), "the order of the masses", c_);
        previous = mass;
        total += mass;
      }
      if (counts_[at] == kListLength) continue;
      expect_near(total, greedy(at), kTolerance * greedy(at), "the ranked masses' sum", c_);
    }
  }

  void check_sorted_lists(const std::vector<int32_t>& num_movers) const {
    for (size_t at = 0; at < count_; ++at) {
      // Rounding may decide whether one more row moves.
      bool fits = num_movers[at] < kListLength && c_.data == Data::kNormal;
      expect(!fits || counts_[at] >= num_movers[at] - 1, "a sorted list's having its movers", c_);
      int place = 0;
      for (Row row : sorted_[at]) {
        if (row.weight == 0 || place == counts_[at]) continue;
        expect_near(listed_distances_[at * kListLength + place], row.distance,
                    kTolerance * row.distance, "a sorted distance", c_);
        ++place;
      }
      expect(place == counts_[at], "the length of a sorted list", c_);
    }
  }

  void expect_dot(const std::vector<T>& gradient, const std::vector<T>& variable,
                  const std::vector<T>& parts, const char* what) const {
    Real actual = 0;
    for (size_t i = 0; i < gradient.size(); ++i) actual += Real(gradient[i]) * variable[i];
    Real expected = 0;
    for (T part : parts) expected += part;
    expect_near(actual, expected, 30 * kTolerance * expected, what, c_);
  }

  Case c_;
  std::mt19937 random_;
  int width_;
  size_t count_;
  std::vector<std::thread> started_;
  optlik::Threads threads_;

  optlik::Problem<T> problem_{};
  std::vector<T> points_, queries_, scales_, weights_, given_distances_, panels_, boxes_, budgets_;
  std::vector<int32_t> left_out_, slots_, block_classes_, ordered_slots_;
  std::vector<std::vector<Row>> sorted_;

  optlik::Solution<T> solution_{};
  std::vector<T> threshold_, weight_, cost_, tied_, listed_distances_;
  std::vector<int32_t> counts_, listed_rows_;
};

void test_every_form_on_every_kind_of_data() {
  const int shapes[][4] = {{1, 1, 1, 1},     {37, 3, 5, 3},   {700, 67, 14, 1}, {2500, 2, 21, 1},
                           {4300, 9, 30, 2}, {1100, 5, 1, 1}, {230, 41, 70, 7}};
  std::mt19937 random(0);
  for (int form = 0; form <= int(Form::kSplitL2); ++form) {
    for (int data = 0; data < int(Data::kCount); ++data) {
      for (auto [rows, features, queries, classes] : shapes) {
        for (double movers : {0.0, 4.0, 300.0}) {
          Case c{Form(form), Data(data), rows, features, queries, classes, movers};
          c.has_tree = random() % 5 < 2 && c.form != Form::kHamming && c.form != Form::kSplitL2;
          c.has_scales = random() % 2 == 0;
          c.has_weights = random() % 3 == 0;
          unsigned seed = random();
          if (seed % 3) {
            Trial<float>(c, seed).check_everything();
          } else {
            Trial<double>(c, seed).check_everything();
          }
        }
      }
    }
  }
}

void expect_path(Case c, int64_t Stats::* path, const char* what) {
  Stats stats = Trial<float>(c, 0).check_values();
  expect(stats.*path == c.queries * c.classes, what, c);
}

void test_each_path_is_taken_where_it_should_be() {
  for (Form form : {Form::kL1, Form::kL2, Form::kCapped, Form::kSplitL2}) {
    expect_path({form, Data::kNormal, 6000, 12, 48, 1, 4}, &Stats::filtered, "using the filter");
    Case scaled{form, Data::kNormal, 6000, 24, 48, 1, 4};
    scaled.has_scales = true;
    expect_path(scaled, &Stats::filtered, "using the filter with uneven scales");
  }
  expect_path({Form::kL1, Data::kNormal, 20000, 2, 8, 1, 4, true}, &Stats::tree, "using the tree");
  expect_path({Form::kLInf, Data::kNormal, 6000, 12, 48, 1, 4}, &Stats::scanned, "a plain scan");
  for (double movers : {2.0, 5.0, 6.5}) {
    Case c{Form::kL2, Data::kNormal, 200, 150, 48, 4, movers};
    expect_path(c, &Stats::nearest_few, "using the nearest few");
  }
  expect_path({Form::kL2, Data::kNormal, 200, 40, 48, 4, 20}, &Stats::bisected,
              "using the product");
}

// Two rows that differ in their last digit keep that difference through a map.
template <typename T>
void test_map_rows() {
  T large = 2 / std::numeric_limits<T>::epsilon();
  T rows[] = {large, 1, large, 2};
  T centre[] = {0, 0};
  T matrix[] = {1, 1};
  T mapped[4];
  optlik::Kernel<T>::map_rows({centre, matrix, 2, 1}, rows, 2, mapped, {});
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

// It is not inlined, so that `main` uses no instruction before it has asked.
__attribute__((noinline)) void test_everything() {
  test_every_form_on_every_kind_of_data();
  test_each_path_is_taken_where_it_should_be();
  test_map_rows<float>();
  test_map_rows<double>();
}

}  // namespace

int main(int, char** arguments) {
  if (!is_supported()) {
    std::printf("%s: compiled, but this CPU cannot run it\n", arguments[0]);
    return 0;
  }
  test_everything();
  std::printf("%s: %d checks passed\n", arguments[0], num_checks);
}
