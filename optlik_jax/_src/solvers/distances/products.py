"""Euclidean distances by one matrix product, `|p|^2 + |x|^2 - 2 p.x`, around the rows' mean.

That form cancels for a near copy. Such pairs are few, and are measured again from differences.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.blocks import BLOCK
from optlik_jax._src.core.numerics import from_bits, matmul, nonzero, to_bits, with_tangent_of
from optlik_jax._src.solvers.distances.pairwise import DistanceFn

# Takes the form's parameters and `[..., m]` rows, and scales or maps the rows.
Linear: TypeAlias = Callable[[Array, Array], Array]

# A squared distance below this share of the query's squared norm has lost too many digits.
TRUSTED_SHARE = 1 / 16
# Enough to remove a direction that all the rows share.
_CENTRE_ROWS = 128


def rough_mean(points: Array, used: Array) -> Array:
    """The mean of some used rows, with no derivative. Any centre gives the same distances."""
    stride = -(-len(points) // _CENTRE_ROWS)
    points, used = lax.stop_gradient(points[::stride]), used[::stride, None]
    mean = points.sum(0, where=used) / nonzero(used.sum())
    return jnp.where(jnp.isfinite(mean), mean, 0)


def factors(rows: Array, are_queries: bool = False) -> Array:
    """Extends centred rows by two columns, with which the product adds the norms as well."""
    norms, ones = jnp.square(rows).sum(1), jnp.ones_like(rows[:, 0])
    return jnp.column_stack([-2 * rows, ones, norms] if are_queries else [rows, norms, ones])


def squared_distances(linear: Linear, params: Array, points: Array, used: Array) -> DistanceFn:
    """A function from `[Q, m]` queries to exact `[N, Q]` squares. `N` is a multiple of `BLOCK`."""
    centre = rough_mean(points, used)

    def centred(rows: Array) -> tuple[Array, Array]:
        # A row whose square overflows stays out of the product, lest it spoil the derivatives.
        sizes = jnp.square(linear(*lax.stop_gradient((params, rows - centre)))).sum(1)
        fits = sizes < jnp.finfo(rows.dtype).max / 4
        mapped = linear(params, jnp.where(fits[:, None], rows - centre, 0))
        return mapped, jnp.where(fits, sizes, jnp.inf)

    mapped, sizes = centred(points)
    of_points, has_wild_row = factors(mapped), jnp.isinf(sizes).reshape(-1, BLOCK).any(1)
    fixed_params, by_block = lax.stop_gradient((params, points.reshape(-1, BLOCK, len(centre))))

    def squares(x: Array) -> Array:
        mapped_x, sizes_x = centred(x)
        estimate = matmul(of_points, factors(mapped_x, are_queries=True).T)
        values = lax.stop_gradient(estimate).reshape(-1, BLOCK, len(x))
        suspect = ~(values > TRUSTED_SHARE * sizes_x).all(1).T | has_wild_row
        ranks = jnp.cumsum(suspect, 1, dtype=jnp.int32)

        def repair_next(step: Array, bits: Array) -> Array:
            # Each query's next suspect block. Past its last one, the update is dropped.
            block = jax.vmap(
                lambda own: jnp.searchsorted(own, step, "right", method="scan_unrolled")
            )(ranks)
            differences = by_block[block] - lax.stop_gradient(x)[:, None]
            exact = to_bits(jnp.square(linear(fixed_params, differences)).sum(-1))
            return bits.at[block, :, jnp.arange(len(x))].set(
                exact, mode="drop", unique_indices=True
            )

        values = from_bits(lax.fori_loop(0, ranks[:, -1].max(), repair_next, to_bits(values)))
        return with_tangent_of(estimate, values.reshape(estimate.shape))

    return squares
