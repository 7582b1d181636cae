"""The optimistic likelihood over a Wasserstein ball."""

from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import assign, static
from optlik_jax._src.methods.base import BallMethod, Neighbours
from optlik_jax._src.metrics.base import L1, GroundMetric
from optlik_jax._src.solvers.knapsack import api as knapsack


class Wasserstein(BallMethod):
    """The most mass that can be carried to `x` at a transport cost of `radius` (Theorem 4.3).

        L(x) = max sum_j T_j   subject to   sum_j d(x, x_j) T_j <= radius,   0 <= T_j <= w_j

    It is the empirical mass at `x` for radius 0, and 1 once the radius reaches the mean distance.

    Args:
        radius: a scalar or `[C]`, in the units of the metric.
        metric: the ground metric `d`.
        solver: `"sort"` or `"search"`. Both are exact. `"auto"` searches on CPU and sorts on GPU
            and TPU.

    Example:
        >>> print(ol.likelihood(ol.Wasserstein(0.25), [0.0, 1.0], 0.0))
        0.75
    """

    radius: Array
    metric: GroundMetric
    solver: str = static()

    def __init__(
        self, radius: ArrayLike, metric: GroundMetric = L1(), solver: str = "auto"
    ) -> None:
        checks.require_instance(metric, "metric", GroundMetric, "ol.L1() or ol.Metric(fn)")
        checks.require_option(solver, "solver", knapsack.SOLVERS)
        assign(self, radius=checks.as_per_class(radius, "radius"), metric=metric, solver=solver)

    def ground_metric(self) -> GroundMetric:
        return self.metric

    def value(self, neighbours: Neighbours, radius: Array) -> Array:
        distances, weights, blocks, focus = neighbours
        return knapsack.value(distances, weights, radius, blocks, self.solver, focus)

    def moved(self, neighbours: Neighbours, radius: Array) -> Array:
        distances, weights, blocks, _ = neighbours
        return knapsack.moved(distances, weights, radius, blocks, self.solver)
