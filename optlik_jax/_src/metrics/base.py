"""Ground metrics: what it costs to move mass from one point to another."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import matmul, safe_sqrt
from optlik_jax._src.core.pytree import Pytree, assign, replace, static
from optlik_jax._src.metrics import moving_pairs as sparse
from optlik_jax._src.metrics import pairwise as distances
from optlik_jax._src.metrics.pairwise import DistanceFn


class GroundMetric(Pytree):
    """What a metric has to provide."""

    def bind(self, points: Array, origin: Array | None) -> DistanceFn:
        """Returns a function from `[Q, m]` queries to their `[N, Q]` distances from `points`.

        Both have had `origin` subtracted, if there is one.
        """
        raise NotImplementedError

    def focus(self, points: Array) -> sparse.Focus:
        """Returns a cheaper way to differentiate a few of those distances, if there is one."""
        return sparse.unfocused

    def check(self, num_features: int) -> None:
        """Raises an error if the metric does not fit the data."""

    def no_change(self, num_features: int) -> Any:
        """Zeros in the shape of what `tune` learns: changes that may take any real values."""
        raise NotImplementedError

    def changed(self, change: Any) -> Self:
        """The metric after such a change."""
        raise NotImplementedError


class ScaledMetric(GroundMetric):
    """A metric with one scale for each feature."""

    scale: Array | None

    def __init__(self, scale: ArrayLike | None = None) -> None:
        assign(self, scale=None if scale is None else checks.as_finite(scale, "scale"))

    def check(self, num_features: int) -> None:
        if self.scale is not None and self.scale.shape not in ((), (num_features,)):
            raise ValueError(
                f"scale has shape {self.scale.shape}, but the samples have {num_features} "
                "features. Give one scale for each."
            )

    def feature_weights(self, points: Array) -> Array | None:
        if self.scale is None:
            return None
        return jnp.broadcast_to(jnp.abs(self.scale), points.shape[1:]).astype(points.dtype)

    def no_change(self, num_features: int) -> Array:
        return jnp.zeros(num_features, None if self.scale is None else self.scale.dtype)

    def changed(self, change: Array) -> Self:
        return replace(self, scale=jnp.exp(change) * (1 if self.scale is None else self.scale))


class L1(ScaledMetric):
    """The Manhattan distance, `sum_f |scale[f] * (a[f] - b[f])|`.

    Args:
        scale: `[m]`, multiplies each feature. The default is 1.
    """

    def bind(self, points: Array, origin: Array | None) -> DistanceFn:
        return distances.sum_over_features(distances.absolute, points, self.feature_weights(points))

    def focus(self, points: Array) -> sparse.Focus:
        return sparse.focus_l1(points, self.feature_weights(points))


class L2(ScaledMetric):
    """The Euclidean distance, `||scale * (a - b)||_2`.

    Args:
        scale: `[m]`, multiplies each feature. The default is 1.
    """

    def bind(self, points: Array, origin: Array | None) -> DistanceFn:
        scale = self.feature_weights(points)
        if points.shape[1] <= distances.CHUNK:
            weights = None if scale is None else jnp.square(scale)
            squares = distances.sum_over_features(jnp.square, points, weights)
        else:
            squares = distances.squared_norms(lambda s, v: v if s is None else s * v, scale, points)
        return lambda x: safe_sqrt(squares(x))


class LInf(ScaledMetric):
    """The Chebyshev distance, `max_f |scale[f] * (a[f] - b[f])|`.

    Args:
        scale: `[m]`, multiplies each feature. The default is 1.
    """

    def bind(self, points: Array, origin: Array | None) -> DistanceFn:
        return distances.max_over_features(points, self.feature_weights(points))


class Hamming(ScaledMetric):
    """The number of features that differ, `sum_f |scale[f]| * (a[f] != b[f])`.

    Args:
        scale: `[m]`, the cost of a mismatch in each feature. The default is 1.
    """

    def bind(self, points: Array, origin: Array | None) -> DistanceFn:
        return distances.sum_over_features(
            lambda difference: (difference != 0).astype(points.dtype),
            points,
            self.feature_weights(points),
        )


class Mahalanobis(GroundMetric):
    """The Euclidean distance after a linear map, `||factor @ (a - b)||_2`.

    Args:
        factor: `[k, m]`. With `k < m` it also reduces the dimension.
    """

    factor: Array

    def __init__(self, factor: ArrayLike) -> None:
        assign(self, factor=checks.as_finite(factor, "factor"))
        if self.factor.ndim != 2 or self.factor.size == 0:
            raise ValueError(f"factor must be a [k, m] matrix, got shape {self.factor.shape}.")

    def check(self, num_features: int) -> None:
        if self.factor.shape[1:] != (num_features,):
            raise ValueError(
                f"factor has shape {self.factor.shape}, but the samples have {num_features} "
                "features. Give one column for each."
            )

    def bind(self, points: Array, origin: Array | None) -> DistanceFn:
        factor = self.factor.astype(points.dtype)
        squares = distances.squared_norms(lambda factor, v: matmul(v, factor.T), factor, points)
        return lambda x: safe_sqrt(squares(x))

    def no_change(self, num_features: int) -> tuple[Array, Array]:
        return jnp.zeros_like(self.factor), jnp.zeros_like(self.factor[0])

    def changed(self, change: tuple[Array, Array]) -> Self:
        # Relative to each column's size, so that a step means the same in any units.
        entries, log_scale = change
        sizes = jnp.linalg.norm(self.factor, axis=0)
        sizes = jnp.where(sizes > 0, sizes, sizes.mean()) / len(self.factor) ** 0.5
        return replace(self, factor=(self.factor + entries * sizes) * jnp.exp(log_scale))


class Metric(GroundMetric):
    """A distance of your own.

    Args:
        fn: `fn(params, a, b)` takes a sample and a query of shape `[m]` and returns a non-negative
            scalar. A negative value makes the likelihood NaN. Define it once: each new function
            object is compiled anew.
        params: a pytree of arrays, which `jax.grad` and `tune` reach.

    Example:
        >>> root = ol.Metric(lambda power, a, b: jnp.sum(jnp.abs(a - b)) ** power, 0.5)
        >>> print(ol.likelihood(ol.Wasserstein(0.5, root), [4.0], 0.0))
        0.25
    """

    params: Any
    fn: Callable[[Any, Array, Array], Array] = static()

    def __init__(self, fn: Callable[[Any, Array, Array], Array], params: Any = None) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function fn(params, a, b), got {type(fn).__name__}.")
        assign(self, fn=fn, params=jax.tree.map(jnp.array, params))

    def bind(self, points: Array, origin: Array | None) -> DistanceFn:
        shift = 0 if origin is None else origin  # `fn` need not be invariant to translation.

        def distance(a: Array, b: Array) -> Array:
            value = jnp.asarray(self.fn(self.params, a + shift, b + shift), points.dtype)
            if value.shape != ():
                raise ValueError(f"The metric's fn must return a scalar, got shape {value.shape}.")
            return value

        def pair(a: Array, b: Array, to_itself: Array) -> Array:
            # Most norms have a NaN derivative at 0, so equal points are kept out of `fn`.
            equal = (a == b).all()
            value = jnp.where(equal, to_itself, distance(a, jnp.where(equal, 2 * b + 0.5, b)))
            return jnp.where(value < 0, jnp.nan, jnp.abs(value))

        def to_queries(x: Array) -> Array:
            to_itself = lax.stop_gradient(jax.vmap(distance)(x, x))
            row = jax.checkpoint(lambda a: jax.vmap(pair, (None, 0, 0))(a, x, to_itself))
            return lax.map(row, points, batch_size=min(len(points), 1024))

        return to_queries

    def no_change(self, num_features: int) -> Any:
        def zeros(param: Array) -> Array | None:
            return jnp.zeros_like(param) if jnp.issubdtype(param.dtype, jnp.floating) else None

        return jax.tree.map(zeros, self.params)

    def changed(self, change: Any) -> Self:
        params = jax.tree.map(lambda old, by: old if by is None else old + by, self.params, change)
        return replace(self, params=params)
