"""The optimistic likelihood over distributions with the samples' mean and covariance."""

import abc

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import einsum, nan_unless
from optlik_jax._src.core.pytree import set_fields
from optlik_jax._src.core.types import ArrayLike
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.solvers.covariance import Moments, bind_leave_one_out, factor_moments
from optlik_jax._src.staging.backend import Backend, on_each_backend
from optlik_jax._src.staging.tiling import map_tiles, tile_size


class MomentMethod(Method):
    """The base of the methods that need only each class's mean and covariance."""

    ridge: Float[Array, ""]

    def __init__(self, ridge: ArrayLike = 0.0) -> None:
        ridge = checks.as_nonnegative(ridge, "ridge")
        if ridge.ndim != 0:
            raise ValueError(f"ridge must be a scalar, got shape {ridge.shape}.")
        set_fields(self, ridge=ridge)

    @abc.abstractmethod
    def from_mahalanobis(
        self,
        squares: Float[Array, "classes queries"],
        log_determinant: Float[Array, " classes #queries"],
        num_features: int,
    ) -> Float[Array, "classes queries"]:
        """Returns the log-likelihoods, from the squared Mahalanobis distances to the means."""

    def prepare(self, samples: SampleArrays, reused: bool, backend: Backend | None) -> Moments:
        ridge = self.ridge.astype(samples.points.dtype)
        return factor_moments(samples.points, samples.weights, samples.blocks, ridge)

    def log_likelihood(self, samples: SampleArrays, state: Moments, batch: Batch) -> Array:
        num_features = samples.points.shape[1]
        if batch.left_out is not None:
            ridge = self.ridge.astype(samples.points.dtype)
            without_row = bind_leave_one_out(
                state, samples.labels, samples.weights, samples.blocks, ridge
            )

        def on_tile(part: Batch) -> Array:
            whitened, is_in_range = _whiten_queries(state, part.x)
            squares = jnp.square(whitened).sum(-1)
            log_determinant = state.log_determinant[:, None]
            is_possible = state.occupied[:, None] & is_in_range
            if part.left_out is not None:
                squares, change, is_emptied = without_row(whitened, part.left_out)
                log_determinant += change
                is_possible &= ~is_emptied
            squares = jnp.where(is_possible, squares, 0)
            values = self.from_mahalanobis(squares, log_determinant, num_features)
            return jnp.where(is_possible, values, -jnp.inf).T

        elements_per_query = samples.num_classes * num_features
        values = on_each_backend(
            lambda backend: map_tiles(on_tile, batch, tile_size(backend, elements_per_query)),
            elements_per_query * len(batch.x),
        )
        return nan_unless(self.ridge >= 0, values)


class Moment(MomentMethod, saved_as="Moment"):
    """The most mass at `x` of any distribution with the samples' two moments (Theorem 3.1).

        L(x) = 1 / (1 + (x - mean)' inv(covariance + ridge * I) (x - mean))

    The covariance is weighted and divides by N. If it is singular, the value is the limit as the
    ridge goes to 0: the pseudo-inverse formula on the samples' affine span, and about 0 off it.
    The covariance is factored once for given `Samples`, unless they are traced.

    Args:
        ridge: a non-negative scalar, in the squared units of the features.

    Example:
        >>> print(ol.likelihood(ol.Moment(), [-1.0, 1.0], [0.0, 2.0]))
        [1.  0.2]
    """

    def from_mahalanobis(self, squares: Array, log_determinant: Array, num_features: int) -> Array:
        return -jnp.log1p(squares)


def _whiten_queries(
    moments: Moments, x: Float[Array, "queries features"]
) -> tuple[Float[Array, "classes queries features"], Bool[Array, "classes queries"]]:
    """Whitens queries for each class, and says which are near enough for a finite square.

    The others become 0, since an overflow would spoil the derivatives of every query.
    """
    # The barrier keeps XLA from adding the two parts of the mean first.
    centred = lax.optimization_barrier(x - moments.pivot[:, None]) - moments.offset[:, None]
    trial = einsum("cij,cqj->cqi", lax.stop_gradient(moments.whitener), lax.stop_gradient(centred))
    is_in_range = jnp.isfinite(jnp.square(trial).sum(-1))
    is_in_range |= jnp.isnan(moments.whitener).any((1, 2))[:, None]  # Such a NaN has to show.
    centred = jnp.where(is_in_range[..., None], centred, 0)
    return einsum("cij,cqj->cqi", moments.whitener, centred), is_in_range
