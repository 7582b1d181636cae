"""Euclidean distances by one matrix product, as `|p|^2 + |x|^2 - 2 p.x` around a median.

That form cancels when a query is a near copy of a row. Blocks with such a pair are "suspect". They
are usually few, and are measured again from differences. If they are many, as in tight classes, the
whole tile is.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from optlik_jax._src.core.autodiff import with_tangent_of
from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.core.numerics import matmul
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.grouping.blocks import BLOCK_SIZE
from optlik_jax._src.solvers.distances.pairwise import DistanceFn
from optlik_jax._src.staging.branching import any_in_batch, max_in_batch
from optlik_jax._src.staging.tiling import map_chunks

State = TypeVar("State")
# Takes a form's parameters and `[..., features]` rows, and scales or maps the rows.
LinearMap: TypeAlias = Callable[[Array, Array], Array]

# The product's error is a few eps of the query's squared norm. A squared distance below this share
# of that norm would lose more than four bits.
TRUSTED_SHARE = 1 / 16
# The product's derivative is off by about eps times the query's norm over the distance. That is too
# coarse for a distance below this multiple of eps times the norm.
_COARSE_DERIVATIVE = 2**15
# Points within this multiple of eps times their own size differ by rounding alone, so the direction
# between them means nothing anyway.
_ROUNDING = 2**6
# The most suspect blocks that are repaired for one query. Each makes the host wait for a device.
MAX_REPAIRS = 32
# The differences of this many features and pairs may be written out at once: 256 MiB of float32.
_DIFFERENCES_AT_ONCE = 2**26
# The median of this many rows is enough to remove a direction that all the rows share.
_CENTRE_ROWS = 32


def rough_median(
    points: Float[Array, "rows features"], used: Bool[Array, " rows"]
) -> Float[Array, " features"]:
    """Returns each feature's median over some used rows, or 0 if none of those is used.

    Any centre gives equal distances, so it has no derivative. No outlier drags a median away. It is
    also one of the values, so whole numbers stay whole, and their ties exact.
    """
    stride = ceil_div(len(points), _CENTRE_ROWS)
    values = lax.stop_gradient(points[::stride])
    is_counted = used[::stride, None] & jnp.isfinite(values)
    # So few values are ranked faster by comparing every pair than by a sort.
    ranks = (is_counted & (values <= values[:, None])).sum(1)
    in_upper_half = is_counted & (2 * ranks >= is_counted.sum(0))
    median = values.min(0, where=in_upper_half, initial=jnp.inf)
    return jnp.where(jnp.isfinite(median), median, 0)


def point_factors(points: Float[Array, "rows width"]) -> Float[Array, "rows width+2"]:
    """Returns `[p, |p|^2, 1]`, whose product with `query_factors` is the squared distance."""
    return jnp.column_stack([points, jnp.square(points).sum(1), jnp.ones_like(points[:, 0])])


def query_factors(x: Float[Array, "queries width"]) -> Float[Array, "queries width+2"]:
    """Returns `[-2 x, 1, |x|^2]`."""
    return jnp.column_stack([-2 * x, jnp.ones_like(x[:, 0]), jnp.square(x).sum(1)])


def visit_suspect_blocks(
    visit: Callable[[Int[Array, ""], Int[Array, " queries"], State], State],
    state: State,
    ranks: Int[Array, "queries blocks"],
) -> State:
    """Loops over the suspect blocks of all the queries at once, for up to `MAX_REPAIRS` steps.

    Args:
        visit: takes the step `i`, each query's `i`th suspect block, and the state. It returns the
            next state. A query that has no suspect left gets a block past the end.
        state: the first state.
        ranks: for each query, the cumulative count of suspect blocks.
    """

    def visit_next(step: Array, state: State) -> State:
        return visit(step, (ranks <= step).sum(1, dtype=jnp.int32), state)

    num_steps = jnp.minimum(max_in_batch(ranks[:, -1]), MAX_REPAIRS)
    return lax.fori_loop(0, num_steps, visit_next, state)


def squared_distances(
    linear: LinearMap,
    params: Float[Array, "kinds features"],
    points: Float[Array, "rows features"],
    used: Bool[Array, " rows"],
) -> DistanceFn:
    """Returns a function from queries to their exact squared distances. Rows fill whole blocks."""
    centre = rough_median(points, used)

    def centre_and_map(rows: Array) -> tuple[Array, Array]:
        """Returns the mapped rows and their squared norms, or 0 and infinity if those overflow."""
        # Such a row stays out of the product, where it would spoil the others' derivatives.
        norms = jnp.square(lax.stop_gradient(linear(params, rows - centre))).sum(1)
        fits = norms < jnp.finfo(rows.dtype).max / 4
        mapped = linear(params, jnp.where(fits[:, None], rows - centre, 0))
        return mapped, jnp.where(fits, norms, jnp.inf)

    mapped_points, point_norms = centre_and_map(points)
    factors = point_factors(mapped_points)
    has_outlier = jnp.isinf(point_norms).reshape(-1, BLOCK_SIZE).any(1)

    def by_product(x: Array) -> Array:
        mapped_x, _ = centre_and_map(x)
        return matmul(factors, query_factors(mapped_x).T)

    def squares(x: Float[Array, "queries features"]) -> Float[Array, "rows queries"]:
        _, query_norms = centre_and_map(x)
        estimates = by_product(x)
        values = _repaired(
            linear, *lax.stop_gradient((params, points, x, estimates)), query_norms, has_outlier
        )

        # Only a derivative reads this. The checkpoints keep each branch from saving for the other.
        eps = jnp.finfo(x.dtype).eps
        sizes = jnp.square(lax.stop_gradient(linear(params, x))).sum(1)
        least = jnp.minimum(sizes, query_norms) * (_ROUNDING * eps) ** 2
        greatest = query_norms * (_COARSE_DERIVATIVE * eps) ** 2
        smooth = lax.cond(
            any_in_batch((least < values) & (values < greatest)),
            jax.checkpoint(lambda: _by_differences(linear, params, points, x)),
            jax.checkpoint(lambda: by_product(x)),
        )
        return with_tangent_of(smooth, values)

    return squares


def _repaired(
    linear: LinearMap,
    params: Float[Array, "kinds features"],
    points: Float[Array, "rows features"],
    x: Float[Array, "queries features"],
    estimates: Float[Array, "rows queries"],
    query_norms: Float[Array, " queries"],
    has_outlier: Bool[Array, " blocks"],
) -> Float[Array, "rows queries"]:
    """Replaces the product's estimates wherever they are suspect."""
    by_block = estimates.reshape(-1, BLOCK_SIZE, len(x))
    points_by_block = points.reshape(-1, BLOCK_SIZE, points.shape[1])
    is_suspect = ~(by_block > TRUSTED_SHARE * query_norms).all(1).T | has_outlier
    ranks = jnp.cumsum(is_suspect, 1, dtype=jnp.int32)
    has_too_many = any_in_batch(ranks[:, -1] > MAX_REPAIRS)

    # The table is updated as bits, so that no float is scattered.
    def measure_again(step: Array, block: Array, table: Array) -> Array:
        exact = jnp.square(linear(params, points_by_block[block] - x[:, None])).sum(-1)
        entries = table.at[block, :, jnp.arange(len(x))]
        return entries.set(to_bits(exact), mode="drop", unique_indices=True)

    table = visit_suspect_blocks(
        measure_again, to_bits(by_block), jnp.where(has_too_many, 0, ranks)
    )
    table = table.reshape(estimates.shape)
    if len(by_block) <= MAX_REPAIRS:
        return from_bits(table)

    # With too many, each step measures a slice of the rows. Unlike a `cond`, a loop with no steps
    # does not copy the table. The last slice may overlap the one before it.
    size = ceil_div(len(points), MAX_REPAIRS)

    def measure_slice(step: Array, table: Array) -> Array:
        exact = _by_differences(
            linear, params, lax.dynamic_slice_in_dim(points, step * size, size), x
        )
        return lax.dynamic_update_slice_in_dim(table, to_bits(exact), step * size, 0)

    return from_bits(
        lax.fori_loop(0, jnp.where(has_too_many, MAX_REPAIRS, 0), measure_slice, table)
    )


def _by_differences(
    linear: LinearMap,
    params: Float[Array, "kinds features"],
    points: Float[Array, "rows features"],
    x: Float[Array, "queries features"],
) -> Float[Array, "rows queries"]:
    """Measures every squared distance from its differences, for some rows at a time."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def of_rows(points: Array) -> Array:
        return jnp.square(linear(params, points[:, None] - x)).sum(-1)

    return map_chunks(of_rows, points, ceil_div(points.size * len(x), _DIFFERENCES_AT_ONCE))
