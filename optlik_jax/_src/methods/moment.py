"""The optimistic likelihood over distributions with the samples' mean and covariance."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import Backend, on_each_backend
from optlik_jax._src.core.blocks import BLOCK, Blocks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import einsum, matmul, nonzero
from optlik_jax._src.core.pytree import assign
from optlik_jax._src.core.tiling import map_tiles, tile_size
from optlik_jax._src.data.samples import Samples, blocks_of, coordinates, num_features
from optlik_jax._src.methods.base import Batch, Method

# How many of its class's ranges away a row of weight 0 still has its exact derivative.
_WILD = 1e4


class _Factored(NamedTuple):
    """Each class's moments. The mean is `pivot + offset`, in two parts to keep its digits."""

    pivot: Array  # [C, m]
    offset: Array  # [C, m]
    whitener: Array  # [C, m, m], whose Gram matrix is the inverse covariance
    occupied: Array  # [C]
    log_determinant: Any = None  # [C], of the covariance. Pickles of format 1 come without it.


class MomentMethod(Method):
    """The base of methods that need only each class's mean and covariance."""

    ridge: Array

    def __init__(self, ridge: ArrayLike = 0.0) -> None:
        assign(self, ridge=checks.as_nonnegative(ridge, "ridge"))
        if self.ridge.ndim != 0:
            raise ValueError(f"ridge must be a scalar, got shape {self.ridge.shape}.")

    def log_value(self, squares: Array, log_determinant: Array, features: int) -> Array:
        """The `[C, Q]` log-likelihoods, from squared Mahalanobis distances to the means."""
        raise NotImplementedError

    def prepare(self, samples: Samples, reused: bool, backend: Backend | None = None) -> _Factored:
        return _factor(samples, self.ridge)

    def evaluate(self, samples: Samples, prepared: _Factored, batch: Batch, log: bool) -> Array:
        pivot, offset, whitener, occupied, log_determinant = prepared
        if batch.left_out is not None:
            without_row = _bind_leave_one_out(samples, whitener, self.ridge)

        def on_tile(batch: Batch) -> Array:
            centred = lax.optimization_barrier(batch.x - pivot[:, None]) - offset[:, None]
            # The square of a wild query overflows, and would spoil the others' derivatives.
            sizes = jnp.square(einsum("cij,cqj->cqi", *lax.stop_gradient((whitener, centred))))
            near = jnp.isfinite(sizes.sum(-1)) | jnp.isnan(whitener).any((1, 2))[:, None]
            whitened = einsum("cij,cqj->cqi", whitener, jnp.where(near[..., None], centred, 0))
            squares, volume = jnp.square(whitened).sum(-1), log_determinant[:, None]
            possible = occupied[:, None] & near
            if batch.left_out is not None:
                squares, shrinkage, is_emptied = without_row(whitened, batch.left_out)
                volume, possible = volume + shrinkage, possible & ~is_emptied
            value = self.log_value(jnp.where(possible, squares, 0), volume, batch.x.shape[1])
            value = jnp.where(possible, value, -jnp.inf).T
            return checks.nan_unless(self.ridge >= 0, value if log else jnp.exp(value))

        width = samples.num_classes * num_features(samples)
        return on_each_backend(
            lambda backend: map_tiles(on_tile, batch, tile_size(backend, width)),
            width * len(batch.x),
        )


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

    def log_value(self, squares: Array, log_determinant: Array, features: int) -> Array:
        return -jnp.log1p(squares)


def _floor(dtype: jnp.dtype, magnitude: Array | float = 1.0) -> Array:
    """The vanishing ridge on standardised data: far above rounding noise, far below 1."""
    return jnp.minimum(jnp.asarray(jnp.finfo(dtype).eps * magnitude, dtype) ** (4 / 3), 1e-5)


def _factor(samples: Samples, ridge: Array) -> _Factored:
    blocks = blocks_of(samples)
    points = coordinates(samples)[blocks.rows]
    dtype, identity = points.dtype, jnp.eye(points.shape[-1], dtype=points.dtype)
    weights = blocks.pack_weights(samples.weights.astype(dtype)[:, None])
    total = blocks.sum(weights)
    weights /= blocks.spread(nonzero(total))

    highest = blocks.max(jnp.where(weights > 0, points, -jnp.inf), initial=-jnp.inf)
    lowest = blocks.min(jnp.where(weights > 0, points, jnp.inf))
    varies = highest > lowest
    # A row of weight 0 may be so wild that its square overflows.
    middle, reach = (jnp.where(total > 0, a, 0) for a in (highest, _WILD * (highest - lowest)))
    wild = (jnp.abs(points - blocks.spread(middle)) > blocks.spread(reach)) & (weights == 0)
    points = jnp.where(wild, blocks.spread(middle), points)
    pivot = lax.stop_gradient(jnp.where(highest == lowest, lowest, blocks.sum(weights * points)))
    offset = blocks.sum(weights * (points - blocks.spread(pivot)))
    centred = points - blocks.spread(pivot) - blocks.spread(offset)

    # A feature that is constant within a class takes its unit from the other classes.
    overall = highest.max(0) - lowest.min(0)
    unit = jnp.where(varies, highest - lowest, jnp.where(overall > 0, overall, jnp.abs(pivot)))
    unit = nonzero(unit)
    spread = jnp.sqrt(blocks.sum(weights * jnp.square(centred / blocks.spread(unit))))
    ridge = ridge.astype(dtype)
    scale = lax.stop_gradient(jnp.maximum(unit * nonzero(spread), jnp.sqrt(ridge)))
    standardised = centred / blocks.spread(scale)
    diagonal = ridge / scale / scale + _floor(dtype, 1 + varies * jnp.abs(pivot) / scale)

    def covariance(basis: Array) -> Array:
        added = matmul(basis * diagonal[:, None], basis.mT)
        return _second_moments(standardised, weights, basis, blocks) + added

    # Forming a covariance squares the condition number. So whiten roughly, then measure again.
    rough = lax.stop_gradient(covariance(jnp.tile(identity, (len(total), 1, 1))))
    variances, axes = jnp.linalg.eigh(rough)
    noise = len(identity) * jnp.finfo(dtype).eps
    basis = axes.mT * lax.rsqrt(jnp.maximum(variances, 0) + noise)[..., None]
    factor = jnp.linalg.cholesky(covariance(basis))
    whitener = jax.scipy.linalg.solve_triangular(factor, basis, lower=True)
    lengths = jnp.diagonal(factor, axis1=1, axis2=2) * jnp.sqrt(jnp.maximum(variances, 0) + noise)
    log_determinant = 2 * (jnp.log(lengths) + jnp.log(scale)).sum(1)
    return _Factored(pivot, offset, whitener / scale[:, None], total[:, 0] > 0, log_determinant)


def _second_moments(points: Array, weights: Array, basis: Array, blocks: Blocks) -> Array:
    """Each group's weighted `z z'` with `z = basis @ point`, a run of blocks at a time."""
    # A run has about as many rows as features, so its product is no larger than its rows.
    runs = blocks.in_runs(-(-basis.shape[-1] // BLOCK))
    weights = jnp.where(runs.slots[..., None, None] < 0, 0, weights[runs.rows])
    points, weights = (a.reshape(len(a), -1, a.shape[-1]) for a in (points[runs.rows], weights))
    z = einsum("brj,bij->bri", points, basis[runs.groups])
    products = einsum("bri,brj->bij", weights * z, z)
    by_group = runs.sum(products.reshape(len(z), 1, -1))
    return by_group.reshape(basis.shape)


def _bind_leave_one_out(samples: Samples, whitener: Array, ridge: Array) -> functools.partial:
    """Prepares `_leave_one_out`."""
    blocks = blocks_of(samples)
    weights = blocks.pack_weights(samples.weights.astype(whitener.dtype)[:, None])
    shares = weights / blocks.spread(nonzero(blocks.sum(weights)))
    shares = blocks.unpack(shares, len(samples.points))[:, 0]
    whitened_ridge = ridge.astype(whitener.dtype) * matmul(whitener, whitener.mT)
    eigen = jnp.linalg.eigh(lax.stop_gradient(whitened_ridge))
    return functools.partial(_leave_one_out, samples.labels, shares, whitened_ridge, eigen)


def _leave_one_out(
    labels: Any,
    shares: Array,
    whitened_ridge: Array,
    eigen: tuple[Array, Array],
    whitened: Array,
    rows: Array,
) -> tuple[Array, Array, Array]:
    """Drops each query's own row, of weight `p`, from its class by the Sherman-Morrison formula.

    Renormalising the class would inflate the ridge, so it is first shrunk by `1 - p`: the
    quadratic form is that of `inv(I - p * whitened_ridge)`, which one eigenbasis gives for any `p`.

    Returns:
        The squared distances, the changes in the log determinants, and where no row is left.
    """
    own = jnp.arange(len(whitened))[:, None] == labels[rows]
    alone = shares[rows] >= 1
    p = jnp.where(alone, 0, shares[rows])
    levels, axes = eigen
    along_axes = einsum("cqi,cij->cqj", whitened, axes) / (1 - p[:, None] * levels[:, None])
    solution = lax.stop_gradient(einsum("cqj,cij->cqi", along_axes, axes))
    # Stationary in `solution`, so gradients are right without differentiating the eigenbasis.
    applied = solution - p[:, None] * einsum("cij,cqj->cqi", whitened_ridge, solution)
    form = (solution * (2 * whitened - applied)).sum(-1)
    slack = jnp.maximum(1 - p - p * form, _floor(p.dtype))
    levels = einsum("cij,cik,ckj->cj", axes, whitened_ridge, axes)  # Again, with derivatives.
    change = jnp.log1p(-p[:, None] * levels[:, None]).sum(-1) + jnp.log(slack)
    change -= (whitened.shape[-1] + 1) * jnp.log1p(-p)
    squares = jnp.where(own, form / slack, jnp.square(whitened).sum(-1))
    return squares, jnp.where(own, change, 0), own & alone
