#include "kernel.h"

#include "index.h"
#include "map_rows.h"
#include "pull_back.h"
#include "solve.h"

namespace optlik {

template <typename T>
void Kernel<T>::build_index(const Layout& layout, const T* points, int64_t width, const T* scales,
                            int32_t* slots, T* panels, T* boxes, const Threads& threads) {
  IndexBuilder<T>(points, width, scales, slots, panels, boxes).build(layout, threads);
}

template <typename T>
void Kernel<T>::map_rows(const LinearMap<T>& map, const T* rows, int64_t num_rows, T* mapped,
                         const Threads& threads) {
  RowMapper<T>(map).run(rows, num_rows, mapped, threads);
}

template <typename T>
Stats Kernel<T>::solve(const Problem<T>& problem, const T* budgets, const Solution<T>& solution,
                       const Threads& threads) {
  return Solver<T>(problem, budgets, solution).run(threads);
}

template <typename T>
void Kernel<T>::pull_back(const Problem<T>& problem, const Solution<T>& solution,
                          const Cotangents<T>& cotangents, const Gradients<T>& gradients,
                          const Threads& threads) {
  PullBack<T>(problem, solution, cotangents, gradients).run(threads);
}

template struct Kernel<float>;
template struct Kernel<double>;

}  // namespace optlik
