// Applies a linear map at twice the working precision, so that near rows keep their differences.
#pragma once

#include <vector>

#include "layout.h"
#include "parallel.h"
#include "simd.h"

namespace optlik {

template <typename T>
class RowMapper {
  // Enough rows that a task outweighs handing it out. It was not tuned.
  static constexpr int64_t kTaskRows = 64;

 public:
  explicit RowMapper(const LinearMap<T>& map)
      : num_inputs_(map.num_inputs),
        num_outputs_(map.num_outputs),
        matrix_(map.matrix, map.matrix + num_inputs_ * num_outputs_),
        origin_(num_outputs_) {
    // The origin is rounded, but alike for every row, so differences keep all their digits.
    for (int64_t f = 0; f < num_inputs_; ++f) {
      for (int64_t j = 0; j < num_outputs_; ++j) {
        origin_[j] += map.centre[f] * matrix_[f * num_outputs_ + j];
      }
    }
  }

  void run(const T* rows, int64_t num_rows, T* mapped, const Threads& threads) const {
    int num_workers = workers_for(threads, 2.0 * num_rows * num_inputs_ * num_outputs_);
    parallel_for(threads, num_workers, ceil_div(num_rows, kTaskRows), [&](int64_t task, int) {
      std::vector<double> high(num_outputs_);
      std::vector<double> low(num_outputs_);
      for (int64_t row = task * kTaskRows; row < std::min(num_rows, (task + 1) * kTaskRows);
           ++row) {
        multiply(rows + row * num_inputs_, high.data(), low.data());
        T* rounded = mapped + 2 * row * num_outputs_;
        T* lost = rounded + num_outputs_;
        for (int64_t j = 0; j < num_outputs_; ++j) {
          rounded[j] = T(high[j] + low[j]);
          lost[j] = T((high[j] - rounded[j]) + low[j]);
        }
      }
    });
  }

 private:
  // Writes `row @ matrix - origin` as `high + low`.
  void multiply(const T* row, double* high, double* low) const {
    int64_t num_outputs = num_outputs_;
    for (int64_t j = 0; j < num_outputs; ++j) {
      high[j] = -origin_[j];
      low[j] = 0;
    }
    for (int64_t f = 0; f < num_inputs_; ++f) {
      double value = row[f];
      const double* entries = matrix_.data() + f * num_outputs;
      if constexpr (sizeof(T) < sizeof(double)) {
        for_lanes<double>(num_outputs, [&](int64_t j, auto lanes) {
          using V = decltype(lanes);
          store(high + j, mul_add(splat<V>(value), load<V>(entries + j), load<V>(high + j)));
        });
      } else {
        for (int64_t j = 0; j < num_outputs; ++j) add_product(value, entries[j], high[j], low[j]);
      }
    }
  }

  // One step of the compensated dot product of Ogita, Rump and Oishi (2005).
  static void add_product(double a, double b, double& high, double& low) {
    double product = a * b;
    double lost_in_product = std::fma(a, b, -product);
    double total = high + product;
    double added = total - high;
    double lost_in_sum = (high - (total - added)) + (product - added);
    high = total;
    low += lost_in_sum + lost_in_product;
  }

  int64_t num_inputs_;
  int64_t num_outputs_;
  std::vector<double> matrix_;
  std::vector<double> origin_;
};

}  // namespace optlik
