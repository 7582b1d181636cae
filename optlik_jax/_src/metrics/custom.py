"""A distance that the user writes."""

import functools
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from optlik_jax._src.core.autodiff import with_tangent_of
from optlik_jax._src.core.numerics import at_full_precision, nan_where
from optlik_jax._src.core.pytree import replace, set_fields, static
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.solvers.distances.pairwise import DistanceFn
from optlik_jax._src.staging.backend import Backend

# The user's function may write out every difference, which may fill this many tiles at once.
_TILES_OF_DIFFERENCES = 4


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

    params: PyTree
    fn: Callable[[PyTree, Array, Array], ArrayLike] = static()

    sees_offsets: ClassVar[bool] = True

    def __init__(
        self, fn: Callable[[PyTree, Array, Array], ArrayLike], params: PyTree = None
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function fn(params, a, b), got {type(fn).__name__}.")
        set_fields(self, params=jax.tree.map(_own_copy, params), fn=fn)

    def distances_from(self, points: Array, used: Array, backend: Backend) -> DistanceFn:
        def distances(x: Float[Array, "queries features"]) -> Float[Array, "rows queries"]:
            def from_point(point: Array) -> Array:
                return jax.vmap(functools.partial(self._distance, self.params, point))(x)

            batch_size = min(
                max(_TILES_OF_DIFFERENCES * backend.tile_elements // x.size, 1), len(points)
            )
            values = lax.stop_gradient(_map_rows(from_point, batch_size, points))
            values = nan_where(values < 0, jnp.abs(values))
            is_equal = _map_rows(lambda point: (point == x).all(1), batch_size, points)
            is_smooth = (values > 0) & jnp.isfinite(values) & ~is_equal
            return with_tangent_of(
                self._where_smooth(points, used, x, is_smooth, batch_size), values
            )

        return distances

    def zero_update(self, num_features: int) -> PyTree:
        """Returns the update that changes nothing: 0 to add to each parameter that is a float."""

        def zeros(param: Array) -> Array | None:
            return jnp.zeros_like(param) if jnp.issubdtype(param.dtype, jnp.floating) else None

        return jax.tree.map(zeros, self.params)

    def updated(self, update: PyTree) -> Self:
        """Applies an update, which may take any real values."""

        def add(param: Array, step: Array | None) -> Array:
            return param if step is None else param + step

        return replace(self, params=jax.tree.map(add, self.params, update))

    def _where_smooth(
        self,
        points: Float[Array, "rows features"],
        used: Bool[Array, " rows"],
        x: Float[Array, "queries features"],
        is_smooth: Bool[Array, "rows queries"],
        batch_size: int,
    ) -> Float[Array, "rows queries"]:
        """Returns the distances of the smooth pairs, and 0 with no derivative for the others.

        Most norms have a NaN derivative at 0, and NaN times a zero cotangent is still NaN. So
        wherever `fn` may not be smooth, it is differentiated at a pair where it is.
        """
        # A pair whose row is in use is preferred.
        row, query = jnp.divmod(jnp.argmax(jnp.where(is_smooth, 1 + used[:, None], 0)), len(x))
        safe_point = lax.stop_gradient(points[row])
        safe_query = lax.stop_gradient(x[query])
        # With no such pair at all, the parameters get no derivative either.
        params = jax.tree.map(
            lambda param: jnp.where(is_smooth.any(), param, lax.stop_gradient(param)), self.params
        )

        def of_pair(point: Array, query: Array, is_smooth: Array) -> Array:
            point = jnp.where(is_smooth, point, safe_point)
            query = jnp.where(is_smooth, query, safe_query)
            return jnp.where(is_smooth, self._distance(params, point, query), 0)

        def from_point(point: Array, is_smooth: Array) -> Array:
            return jax.vmap(functools.partial(of_pair, point))(x, is_smooth)

        return _map_rows(from_point, batch_size, points, is_smooth)

    def _distance(
        self, params: PyTree, point: Float[Array, " features"], query: Float[Array, " features"]
    ) -> Float[Array, ""]:
        value = jnp.asarray(at_full_precision(self.fn)(params, point, query), point.dtype)
        if value.shape != ():
            raise ValueError(f"The metric's fn must return a scalar, got shape {value.shape}.")
        return value


def _own_copy(param: ArrayLike) -> Array:
    # JAX may read a NumPy array after `jnp.array` has returned.
    return jnp.array(param.copy() if isinstance(param, np.ndarray) else param)


def _map_rows(function: Callable[..., Array], batch_size: int, *arrays: Array) -> Array:
    """Maps over the first axis in batches, each of which the backward pass computes again."""
    of_row = jax.checkpoint(lambda row: function(*row), prevent_cse=False)
    return lax.map(of_row, arrays, batch_size=batch_size)
