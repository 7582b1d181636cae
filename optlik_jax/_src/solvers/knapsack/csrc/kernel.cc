#include "kernel.h"

#include "index.h"
#include "pull_back.h"
#include "solve.h"

namespace optlik {

template <typename T>
void Kernel<T>::build_index(const Layout& layout, const T* points, int64_t width, const T* scale,
                            int32_t* slots, T* panels, T* boxes, const Threads& threads) {
  IndexBuilder<T>(points, width, scale, slots, panels, boxes).build(layout, threads);
}

template <typename T>
void Kernel<T>::map_rows(const T* rows, int64_t count, int64_t m, const T* centre, const T* map,
                         int64_t k, T* mapped, const Threads& threads) {
  // The origin is rounded, but alike for every row, so differences keep all their digits.
  std::vector<double> wide(map, map + m * k), origin(k);
  for (int64_t i = 0; i < m * k; ++i) origin[i % k] += centre[i / k] * wide[i];
  constexpr int64_t kRun = 64;
  int workers = workers_for(threads, 2.0 * count * m * k);
  parallel_for(threads, workers, ceil_div(count, kRun), [&](int64_t task, int) {
    std::vector<double> high(k), low(k);
    for (int64_t row = task * kRun; row < std::min(count, (task + 1) * kRun); ++row) {
      map_row(rows + row * m, m, wide.data(), origin.data(), k, high.data(), low.data());
      for (int64_t j = 0; j < k; ++j) {
        T rounded = mapped[2 * row * k + j] = T(high[j] + low[j]);
        mapped[(2 * row + 1) * k + j] = T((high[j] - rounded) + low[j]);
      }
    }
  });
}

template <typename T>
void Kernel<T>::solve(const Problem<T>& problem, const T* budget, const Solution<T>& solution,
                      const Threads& threads) {
  Solver<T>(problem, budget, solution).run(threads);
}

template <typename T>
void Kernel<T>::pull_back(const Problem<T>& problem, const Solution<T>& solution,
                          const Cotangents<T>& cotangents, const Gradients<T>& gradients,
                          const Threads& threads) {
  with_form(problem, [&](auto form) {
    PullBack<T, decltype(form)>(problem, solution, cotangents, gradients).run(threads);
  });
}

template struct Kernel<float>;
template struct Kernel<double>;

}  // namespace optlik
