"""A distance that the user writes."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.numerics import nan_where, with_tangent_of
from optlik_jax._src.core.pytree import assign, replace, static
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.solvers.distances.pairwise import DistanceFn


class Metric(GroundMetric, saved_as="Metric"):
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

    sees_offsets: ClassVar[bool] = True

    def __init__(self, fn: Callable[[Any, Array, Array], Array], params: Any = None) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function fn(params, a, b), got {type(fn).__name__}.")
        assign(self, fn=fn, params=jax.tree.map(jnp.array, params))

    def bind(
        self, points: Array, used: Array, origin: Array | None, backend: Backend
    ) -> DistanceFn:
        def restored(rows: Array) -> Array:
            return (
                rows
                if origin is None
                else lax.optimization_barrier(rows + origin[1:].sum(0)) + origin[0]
            )

        points = restored(points)

        def to_queries(x: Array) -> Array:
            x = restored(x)
            rows = min(max(4 * backend.tile_numbers // x.size, 1), len(points))

            def map_rows(function: Callable[..., Array], *by_row: Array) -> Array:
                row = jax.checkpoint(lambda parts: function(*parts), prevent_cse=False)
                return lax.map(row, by_row, batch_size=rows)

            def measure(a: Array) -> Array:
                return jax.vmap(lambda b: self._distance(self.params, a, b))(x)

            values = lax.stop_gradient(map_rows(measure, points))
            values = nan_where(values < 0, jnp.abs(values))
            equal = map_rows(lambda a: (a == x).all(1), points)
            # Most norms have a NaN derivative at 0, and NaN times a zero cotangent is still NaN.
            # So wherever `fn` may not be smooth, it is differentiated at a pair where it is.
            smooth = (values > 0) & jnp.isfinite(values) & ~equal
            safest = jnp.argmax(jnp.where(smooth, 1 + used[:, None], 0))
            safe_a, safe_b = lax.stop_gradient((points[safest // len(x)], x[safest % len(x)]))
            params = jax.tree.map(
                lambda p: jnp.where(smooth.any(), p, lax.stop_gradient(p)), self.params
            )

            def pair(a: Array, b: Array, smooth: Array) -> Array:
                a, b = jnp.where(smooth, a, safe_a), jnp.where(smooth, b, safe_b)
                return jnp.where(smooth, self._distance(params, a, b), 0)

            varying = map_rows(lambda a, s: jax.vmap(pair, (None, 0, 0))(a, x, s), points, smooth)
            return with_tangent_of(varying, values)

        return to_queries

    def _distance(self, params: Any, a: Array, b: Array) -> Array:
        value = jnp.asarray(self.fn(params, a, b), a.dtype)
        if value.shape != ():
            raise ValueError(f"The metric's fn must return a scalar, got shape {value.shape}.")
        return value

    def no_change(self, num_features: int) -> Any:
        def zeros(param: Array) -> Array | None:
            return jnp.zeros_like(param) if jnp.issubdtype(param.dtype, jnp.floating) else None

        return jax.tree.map(zeros, self.params)

    def changed(self, change: Any) -> Self:
        params = jax.tree.map(lambda old, by: old if by is None else old + by, self.params, change)
        return replace(self, params=params)
