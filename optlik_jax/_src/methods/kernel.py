"""Kernel averages, the paper's baseline."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import nonzero, safe_log
from optlik_jax._src.core.pytree import assign, static
from optlik_jax._src.methods.distance_based import DistanceMethod
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.metrics.norms import L1
from optlik_jax._src.solvers.knapsack.dense import Tile

_LOG_KERNELS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda y: -y,
    "uniform": lambda y: jnp.where(y > 1, -jnp.inf, 0 * y),
    "epanechnikov": lambda y: safe_log(jnp.where(y >= 1, 0, 0.75 * (1 - y) * (1 + y))),
    "gaussian": lambda y: -jnp.square(y) / 2,
}
# Only rows of weight 0 can exceed the largest term. This keeps their exponentials finite.
_LARGEST_EXPONENT = 60
# In bandwidths. Its square is finite in float32.
_FARTHEST = 1e19


class Kernel(DistanceMethod, saved_as="Kernel"):
    """A weighted average of kernels, not divided by the bandwidth (equation 2).

        L(x) = sum_j w_j K(d(x, x_j) / bandwidth)

    Args:
        bandwidth: a positive scalar or `[C]`, in the units of the metric.
        kind: `"exponential"`, `exp(-y)`; `"gaussian"`, `exp(-y^2 / 2)`; `"uniform"`, 1 up to
            `y = 1`; or `"epanechnikov"`, `3/4 (1 - y^2)` up to `y = 1`.
        metric: the ground metric `d`.

    Example:
        >>> print(ol.likelihood(ol.Kernel(1.0, "uniform"), [0.0, 3.0], 0.5))
        0.5
    """

    bandwidth: Array
    metric: GroundMetric
    kind: str = static()

    radius_field: ClassVar[str] = "bandwidth"

    def __init__(
        self, bandwidth: ArrayLike, kind: str = "exponential", metric: GroundMetric = L1()
    ) -> None:
        checks.require_option(kind, "kind", _LOG_KERNELS)
        checks.require_instance(metric, "metric", GroundMetric, "ol.L1() or ol.Metric(fn)")
        bandwidth = checks.as_per_class(bandwidth, "bandwidth", positive=True)
        assign(self, bandwidth=bandwidth, kind=kind, metric=metric)

    def ground_metric(self) -> GroundMetric:
        return self.metric

    def admits(self, radius: Any) -> Any:
        return radius > 0

    def paper_grid(self, steps: np.ndarray, num_features: int) -> np.ndarray:
        return num_features**0.5 / steps

    def value(self, tile: Tile, radius: Array) -> Array:
        return jnp.exp(self.log_value(tile, radius))

    def log_value(self, tile: Tile, radius: Array) -> Array:
        distances, weights, blocks = tile
        # A row out of reach, or undefined and of weight 0, must not reach the derivatives.
        absent = jnp.isinf(distances) | (jnp.isnan(distances) & (weights == 0))
        scaled = jnp.minimum(jnp.where(absent, 0, distances) / blocks.spread(radius), _FARTHEST)
        terms = jnp.where(absent, -jnp.inf, _LOG_KERNELS[self.kind](scaled))
        largest = blocks.max(jnp.where(weights > 0, terms, -jnp.inf), initial=-jnp.inf)
        largest = jnp.where(jnp.isneginf(largest), 0, largest)
        relative = jnp.exp(jnp.minimum(terms - blocks.spread(largest), _LARGEST_EXPONENT))
        return largest + safe_log(blocks.sum(weights * relative) / nonzero(blocks.sum(weights)))
