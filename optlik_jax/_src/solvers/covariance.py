"""Each class's mean and factored covariance, accurately in float32, and without one of its rows.

A singular covariance gets a ridge that is as near 0 as rounding allows. The Mahalanobis distance is
then that of the pseudo-inverse on the rows' affine span, and huge off it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from optlik_jax._src.core.numerics import einsum, matmul, safe_divisor, share_of
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.grouping.blocks import BLOCK_SIZE, Blocks

# How many of its class's ranges away a row of weight 0 still has its exact derivative.
_OUTLIER_RANGES = 1e4
# The vanishing ridge never exceeds this share of a feature's variance.
_LARGEST_VANISHING_RIDGE = 1e-5


class Moments(NamedTuple):
    """Each class's moments. Checkpoints hold these fields.

    Attributes:
        pivot: a point near the mean.
        offset: the mean less that point. In two parts, the mean keeps its digits.
        whitener: a matrix `W` for which `W' W` is the inverse covariance.
        occupied: whether the class has any weight.
        log_determinant: that of the covariance.
    """

    pivot: Float[Array, "classes features"]
    offset: Float[Array, "classes features"]
    whitener: Float[Array, "classes features features"]
    occupied: Bool[Array, " classes"]
    log_determinant: Float[Array, " classes"]


class WithoutRow(NamedTuple):
    """What changes when each query's own row leaves its class.

    Attributes:
        squares: the squared Mahalanobis distances from the means.
        log_determinant_change: what is added to each log determinant.
        is_emptied: where no row is left.
    """

    squares: Float[Array, "classes queries"]
    log_determinant_change: Float[Array, "classes queries"]
    is_emptied: Bool[Array, "classes queries"]


def factor_moments(
    points: Float[Array, "rows features"],
    weights: Float[Array, " rows"],
    blocks: Blocks,
    ridge: Float[Array, ""],
) -> Moments:
    """Computes each class's weighted mean, and factors its covariance plus `ridge * I`."""
    points = points[blocks.rows]
    shares, occupied = _shares_of_class(weights, blocks)
    highest = blocks.max(jnp.where(shares > 0, points, -jnp.inf), initial=-jnp.inf)
    lowest = blocks.min(jnp.where(shares > 0, points, jnp.inf))
    varies = highest > lowest

    # A row of weight 0 may lie so far out that its square overflows. It is moved inside.
    inside = blocks.spread(jnp.where(occupied[:, None], highest, 0))
    reach = blocks.spread(jnp.where(occupied[:, None], _OUTLIER_RANGES * (highest - lowest), 0))
    points = jnp.where((jnp.abs(points - inside) > reach) & (shares == 0), inside, points)

    # A constant feature's pivot is exact, so that it has no variance at all.
    pivot = lax.stop_gradient(jnp.where(highest == lowest, lowest, blocks.sum(shares * points)))
    offset = blocks.sum(shares * (points - blocks.spread(pivot)))
    centred = points - blocks.spread(pivot) - blocks.spread(offset)

    # Features are standardised, since they may differ by many orders of magnitude. One that is
    # constant within a class takes its unit from the other classes, or else from its value.
    overall_range = highest.max(0) - lowest.min(0)
    fallback_unit = jnp.where(overall_range > 0, overall_range, jnp.abs(pivot))
    unit = safe_divisor(jnp.where(varies, highest - lowest, fallback_unit))
    spread = jnp.sqrt(blocks.sum(shares * jnp.square(centred / blocks.spread(unit))))
    scale = lax.stop_gradient(jnp.maximum(unit * safe_divisor(spread), jnp.sqrt(ridge)))

    # Values far from 0 were rounded more coarsely, so their vanishing ridge is larger.
    magnitude = 1 + varies * jnp.abs(pivot) / scale
    diagonal = ridge / scale / scale + _vanishing_ridge(points.dtype, magnitude)
    whitener, log_determinant = _whiten(centred / blocks.spread(scale), shares, blocks, diagonal)
    log_determinant += 2 * jnp.log(scale).sum(1)
    return Moments(pivot, offset, whitener / scale[:, None], occupied, log_determinant)


def bind_leave_one_out(
    moments: Moments,
    labels: Int[Array, " rows"],
    weights: Float[Array, " rows"],
    blocks: Blocks,
    ridge: Float[Array, ""],
) -> Callable[[Float[Array, "classes queries features"], Int[Array, " queries"]], WithoutRow]:
    """Returns a function that takes whitened queries, and drops the row that each one is.

    In whitened coordinates the covariance plus the ridge `R` is `I`. Let the row lie at `z`, with
    the share `p` of its class. Without it, and with the ridge as it was,

        query - mean = z / (1 - p),    covariance = (I - p R - p z z' / (1 - p)) / (1 - p).

    With `f = z' inv(I - p R) z`, the Sherman-Morrison formula gives the squared distance
    `f / (1 - p - p f)`. One eigenbasis of `R` gives `f` for any `p`.
    """
    packed_shares, _ = _shares_of_class(weights, blocks)
    shares = blocks.unpack(packed_shares, len(weights))[:, 0]
    whitened_ridge = ridge * matmul(moments.whitener, moments.whitener.mT)
    constant_levels, axes = jnp.linalg.eigh(lax.stop_gradient(whitened_ridge))

    def without_row(z: Array, rows: Array) -> WithoutRow:
        is_own_class = jnp.arange(blocks.num_classes)[:, None] == blocks.take(labels, rows)
        share = blocks.take(shares, rows)
        is_alone = share >= 1
        p = jnp.where(is_alone, 0, share)

        # With u = inv(I - p R) z, f is u' (2 z - (I - p R) u). That is stationary in u, so its
        # gradients are right without differentiating the eigenbasis.
        along_axes = einsum("cqi,cij->cqj", z, axes) / (1 - p[:, None] * constant_levels[:, None])
        u = lax.stop_gradient(einsum("cqj,cij->cqi", along_axes, axes))
        applied = u - p[:, None] * einsum("cij,cqj->cqi", whitened_ridge, u)
        f = (u * (2 * z - applied)).sum(-1)
        slack = jnp.maximum(1 - p - p * f, _vanishing_ridge(p.dtype))

        # By the matrix determinant lemma. The eigenvalues are taken again, with derivatives.
        levels = einsum("cij,cik,ckj->cj", axes, whitened_ridge, axes)
        change = jnp.log1p(-p[:, None] * levels[:, None]).sum(-1) + jnp.log(slack)
        change -= (z.shape[-1] + 1) * jnp.log1p(-p)
        return WithoutRow(
            squares=jnp.where(is_own_class, f / slack, jnp.square(z).sum(-1)),
            log_determinant_change=jnp.where(is_own_class, change, 0),
            is_emptied=is_own_class & is_alone,
        )

    return without_row


def _shares_of_class(
    weights: Float[Array, " rows"], blocks: Blocks
) -> tuple[Float[Array, "blocks block_size 1"], Bool[Array, " classes"]]:
    """Returns packed weights that sum to 1 in each class, and which classes have any."""
    packed = blocks.pack_weights(weights)
    totals = blocks.sum(packed)
    return share_of(packed, blocks.spread(totals)), totals[:, 0] > 0


def _vanishing_ridge(dtype: np.dtype, magnitude: Array | float = 1.0) -> Array:
    """Returns a ridge for standardised data: far above the square of rounding, and far below 1."""
    rounding = jnp.asarray(jnp.finfo(dtype).eps * magnitude, dtype)
    return jnp.minimum(rounding ** (4 / 3), _LARGEST_VANISHING_RIDGE)


def _whiten(
    points: Float[Array, "blocks block_size features"],
    shares: Float[Array, "blocks block_size 1"],
    blocks: Blocks,
    diagonal: Float[Array, "classes features"],
) -> tuple[Float[Array, "classes features features"], Float[Array, " classes"]]:
    """Returns the whitener and the log determinant of centred points' covariance plus a diagonal.

    Forming a covariance squares the condition number. So the points are first whitened roughly, and
    their covariance is then measured again in that basis, where it is near the identity.
    """
    num_classes, num_features = diagonal.shape

    def covariance_in(basis: Array) -> Array:
        added = matmul(basis * diagonal[:, None], basis.mT)
        return _second_moments(points, shares, blocks, basis) + added

    identity = jnp.tile(jnp.eye(num_features, dtype=points.dtype), (num_classes, 1, 1))
    variances, axes = jnp.linalg.eigh(lax.stop_gradient(covariance_in(identity)))
    # An eigenvalue is only known to within this much rounding.
    variances = jnp.maximum(variances, 0) + num_features * jnp.finfo(points.dtype).eps
    basis = axes.mT * lax.rsqrt(variances)[..., None]

    factor = jnp.linalg.cholesky(covariance_in(basis))
    whitener = jax.scipy.linalg.solve_triangular(factor, basis, lower=True)
    lengths = jnp.diagonal(factor, axis1=1, axis2=2) * jnp.sqrt(variances)
    return whitener, 2 * jnp.log(lengths).sum(1)


def _second_moments(
    points: Float[Array, "blocks block_size features"],
    shares: Float[Array, "blocks block_size 1"],
    blocks: Blocks,
    basis: Float[Array, "classes features features"],
) -> Float[Array, "classes features features"]:
    """Returns each class's weighted sum of `z z'` with `z = basis @ point`, by runs of blocks."""
    # A run has about as many rows as features, so its product is no larger than its rows.
    num_features = basis.shape[-1]
    runs = blocks.in_runs(ceil_div(num_features, BLOCK_SIZE))
    num_runs = len(runs.groups)
    points = points[runs.rows].reshape(num_runs, -1, num_features)
    shares = jnp.where(runs.slots[..., None, None] < 0, 0, shares[runs.rows])

    z = einsum("brj,bij->bri", points, basis[runs.groups])
    products = einsum("bri,brj->bij", shares.reshape(num_runs, -1, 1) * z, z)
    return runs.sum(products.reshape(num_runs, 1, -1)).reshape(basis.shape)
