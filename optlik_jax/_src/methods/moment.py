"""The optimistic likelihood over distributions with the samples' mean and covariance."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import Blocks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import einsum, matmul, nonzero, safe_log
from optlik_jax._src.core.pytree import assign
from optlik_jax._src.data.samples import Samples, blocks_of, coordinates, num_features
from optlik_jax._src.methods.base import Method, TileFn


class _Factored(NamedTuple):
    """Each class's moments. The mean is `pivot + offset`, in two parts to keep its digits."""

    pivot: Array  # [C, m]
    offset: Array  # [C, m]
    whitener: Array  # [C, m, m], whose Gram matrix is the inverse covariance
    occupied: Array  # [C]


class Moment(Method):
    """The most mass at `x` of any distribution with the samples' two moments (Theorem 3.1).

        L(x) = 1 / (1 + (x - mean)' inv(covariance + ridge * I) (x - mean))

    The covariance is weighted and divides by N. If it is singular, the value is the limit as the
    ridge goes to 0: the pseudo-inverse formula on the samples' affine span, and about 0 off it.
    `likelihood` factors the covariance at each call, and a `Classifier` once, when it is built.

    Args:
        ridge: a non-negative scalar, in the squared units of the features.

    Example:
        >>> print(ol.likelihood(ol.Moment(), [-1.0, 1.0], [0.0, 2.0]))
        [1.  0.2]
    """

    ridge: Array

    def __init__(self, ridge: ArrayLike = 0.0) -> None:
        assign(self, ridge=checks.as_nonnegative(ridge, "ridge"))
        if self.ridge.ndim != 0:
            raise ValueError(f"ridge must be a scalar, got shape {self.ridge.shape}.")

    def summarise(self, samples: Samples) -> _Factored:
        return _factor(samples, self.ridge)

    def width(self, samples: Samples) -> int:
        return samples.num_classes * num_features(samples)

    def bind(self, samples: Samples, summary: _Factored, log: bool) -> TileFn:
        pivot, offset, whitener, occupied = summary
        without_row = _bind_leave_one_out(samples, whitener, self.ridge)

        def on_tile(x: Array, left_out: Array | None) -> Array:
            whitened = einsum("cij,cqj->cqi", whitener, x - pivot[:, None] - offset[:, None])
            value = 1 / (1 + jnp.square(whitened).sum(-1))
            if left_out is not None:
                value = without_row(value, whitened, left_out)
            value = jnp.where(occupied[:, None], value, 0)
            return checks.nan_unless(self.ridge >= 0, safe_log(value) if log else value)

        return on_tile


def _floor(dtype: jnp.dtype, magnitude: Array | float = 1.0) -> Array:
    """The vanishing ridge on standardised data: far above rounding noise, far below 1."""
    return jnp.minimum(jnp.asarray(jnp.finfo(dtype).eps * magnitude, dtype) ** (4 / 3), 1e-5)


@jax.jit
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
    whitener = jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(covariance(basis)), basis, lower=True
    )
    return _Factored(pivot, offset, whitener / scale[:, None], total[:, 0] > 0)


def _second_moments(points: Array, weights: Array, basis: Array, blocks: Blocks) -> Array:
    """Each group's weighted `z z'` with `z = basis @ point`, one block at a time to save memory."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_block(moments: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        points, weights, group = block
        z = matmul(points, basis[group].T)
        return moments.at[group].add(matmul((weights * z).T, z)), None

    moments, _ = lax.scan(add_block, jnp.zeros_like(basis), (points, weights, blocks.groups))
    return blocks.across_shards(moments)


def _bind_leave_one_out(samples: Samples, whitener: Array, ridge: Array) -> functools.partial:
    """Prepares `_leave_one_out`. The compiler drops this work when no row is left out."""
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
    value: Array,
    whitened: Array,
    rows: Array,
) -> Array:
    """Drops each query's own row, of weight `p`, from its class by the Sherman-Morrison formula.

    Renormalising the class would inflate the ridge, so it is first shrunk by `1 - p`: the
    quadratic form is that of `inv(I - p * whitened_ridge)`, which one eigenbasis gives for any `p`.
    """
    own = jnp.arange(len(value))[:, None] == labels[rows]
    alone = shares[rows] >= 1
    p = jnp.where(alone, 0, shares[rows])
    levels, axes = eigen
    along_axes = einsum("cqi,cij->cqj", whitened, axes) / (1 - p[:, None] * levels[:, None])
    solution = lax.stop_gradient(einsum("cqj,cij->cqi", along_axes, axes))
    # Stationary in `solution`, so gradients are right without differentiating the eigenbasis.
    applied = solution - p[:, None] * einsum("cij,cqj->cqi", whitened_ridge, solution)
    form = (solution * (2 * whitened - applied)).sum(-1)
    slack = jnp.maximum(1 - p - p * form, _floor(p.dtype))
    return jnp.where(own, jnp.where(alone, 0, slack / ((1 - p) * (1 + form))), value)
