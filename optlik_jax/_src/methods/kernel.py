"""Kernel likelihoods, the paper's baseline. They have nothing to do with the C++ kernel."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_unless, safe_divisor, safe_log
from optlik_jax._src.core.pytree import set_fields, static
from optlik_jax._src.core.types import ArrayLike
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.parameters import radius_per_class
from optlik_jax._src.methods.tiles import map_class_tiles
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.metrics.norms import L1
from optlik_jax._src.solvers.distances.tile import Tile

KernelKind: TypeAlias = Literal["exponential", "uniform", "epanechnikov", "gaussian"]

# Only rows of weight 0 can exceed the largest term. This keeps their exponentials finite.
_LARGEST_EXPONENT = 60
# A distance counts as at most this many bandwidths, whose square is finite in float32.
_FARTHEST = 1e19


def _in_bandwidths(distances: Array, bandwidth: Array) -> Array:
    return jnp.minimum(distances / bandwidth, _FARTHEST)


def _log_uniform(distances: Array, bandwidth: Array) -> Array:
    return jnp.where(distances > bandwidth, -jnp.inf, 0 * distances)  # The product keeps a NaN.


def _log_epanechnikov(distances: Array, bandwidth: Array) -> Array:
    y = _in_bandwidths(distances, bandwidth)
    # Near the edge, `1 - y` would be mostly the rounding of `y`.
    is_near_edge = y > 0.5
    to_edge = jnp.where(is_near_edge, bandwidth - distances, 0) / bandwidth
    to_edge = jnp.where(is_near_edge, to_edge, 1 - y)
    return safe_log(jnp.where(distances >= bandwidth, 0, 0.75 * to_edge * (1 + y)))


# Each takes distances and a bandwidth. An edge is found by comparing those two, since their rounded
# ratio may lie on the wrong side of 1.
_LOG_KERNELS: dict[KernelKind, Callable[[Array, Array], Array]] = {
    "exponential": lambda d, h: -_in_bandwidths(d, h),
    "uniform": _log_uniform,
    "epanechnikov": _log_epanechnikov,
    "gaussian": lambda d, h: -jnp.square(_in_bandwidths(d, h)) / 2,
}


class Kernel(Method, saved_as="Kernel"):
    """A kernel likelihood, the paper's baseline (equation 2). It is not divided by the bandwidth.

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

    bandwidth: Float[Array, "*classes"]
    metric: GroundMetric
    kind: KernelKind = static()

    def __init__(
        self, bandwidth: ArrayLike, kind: KernelKind = "exponential", metric: GroundMetric = L1()
    ) -> None:
        checks.require_option(kind, "kind", _LOG_KERNELS)
        checks.require_instance(metric, "metric", GroundMetric, "ol.L1() or ol.Metric(fn)")
        bandwidth = checks.as_per_class(bandwidth, "bandwidth", positive=True)
        set_fields(self, bandwidth=bandwidth, metric=metric, kind=kind)

    def log_likelihood(self, samples: SampleArrays, state: None, batch: Batch) -> Array:
        bandwidth = radius_per_class(self, samples.num_classes, samples.points.dtype)

        def on_tile(tile: Tile) -> Array:
            return _log_average(self._log_terms(tile, bandwidth[:, None]), tile).T

        return nan_unless(bandwidth > 0, map_class_tiles(on_tile, self.metric, samples, batch))

    def _log_terms(
        self, tile: Tile, bandwidth: Float[Array, "classes 1"]
    ) -> Float[Array, "blocks block_size queries"]:
        distances, weights, blocks = tile
        # A row out of reach, or undefined and of weight 0, must not reach the derivatives.
        is_absent = jnp.isinf(distances) | (jnp.isnan(distances) & (weights == 0))
        distances = jnp.where(is_absent, 0, distances)
        log_terms = _LOG_KERNELS[self.kind](distances, blocks.spread(bandwidth))
        return jnp.where(is_absent, -jnp.inf, log_terms)


def _log_average(
    log_terms: Float[Array, "blocks block_size queries"], tile: Tile
) -> Float[Array, "classes queries"]:
    """Takes a weighted log-mean-exp over each class, relative to its largest term."""
    _, weights, blocks = tile
    largest = blocks.max(jnp.where(weights > 0, log_terms, -jnp.inf), initial=-jnp.inf)
    largest = jnp.where(jnp.isneginf(largest), 0, largest)
    terms = jnp.exp(jnp.minimum(log_terms - blocks.spread(largest), _LARGEST_EXPONENT))
    return largest + safe_log(blocks.sum(weights * terms) / safe_divisor(blocks.sum(weights)))
