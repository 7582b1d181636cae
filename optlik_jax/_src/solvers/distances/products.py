"""Euclidean distances by one matrix product, as `|p|^2 + |x|^2 - 2 p.x` around the rows' mean.

That form cancels when a query is a near copy of a row. Blocks with such a pair are "suspect". They
are usually few, and are measured again from differences.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from optlik_jax._src.core.autodiff import with_tangent_of
from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.core.blocks import BLOCK_SIZE
from optlik_jax._src.core.numerics import matmul, safe_divisor
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.solvers.distances.pairwise import DistanceFn

State = TypeVar("State")
# Takes a form's parameters and `[..., features]` rows, and scales or maps the rows.
LinearMap: TypeAlias = Callable[[Array, Array], Array]

# The product's error is a few eps of the query's squared norm. A squared distance below this share
# of that norm would lose more than four bits.
TRUSTED_SHARE = 1 / 16
# The mean of this many rows is enough to remove a direction that all the rows share.
_CENTRE_ROWS = 128


def rough_mean(
    points: Float[Array, "rows features"], used: Bool[Array, " rows"]
) -> Float[Array, " features"]:
    """Returns the mean of some used rows, with no derivative: any centre gives equal distances."""
    stride = ceil_div(len(points), _CENTRE_ROWS)
    points = lax.stop_gradient(points[::stride])
    used = used[::stride, None]
    mean = points.sum(0, where=used) / safe_divisor(used.sum())
    return jnp.where(jnp.isfinite(mean), mean, 0)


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
    max_visits: int,
) -> State:
    """Loops over the suspect blocks of all the queries at once.

    Args:
        visit: takes the step `i`, each query's `i`th suspect block, and the state. It returns the
            next state. A query that has no suspect left gets a block past the end.
        state: the first state.
        ranks: for each query, the cumulative count of suspect blocks.
        max_visits: the most steps to take.
    """

    def visit_next(step: Array, state: State) -> State:
        return visit(step, (ranks <= step).sum(1, dtype=jnp.int32), state)

    return lax.fori_loop(0, jnp.minimum(ranks[:, -1].max(), max_visits), visit_next, state)


def squared_distances(
    linear: LinearMap,
    params: Float[Array, "kinds features"],
    points: Float[Array, "rows features"],
    used: Bool[Array, " rows"],
) -> DistanceFn:
    """Returns a function from queries to their exact squared distances. Rows fill whole blocks."""
    centre = rough_mean(points, used)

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
    constant_params = lax.stop_gradient(params)
    points_by_block = lax.stop_gradient(points).reshape(-1, BLOCK_SIZE, points.shape[1])

    def squares(x: Float[Array, "queries features"]) -> Float[Array, "rows queries"]:
        mapped_x, query_norms = centre_and_map(x)
        estimates = matmul(factors, query_factors(mapped_x).T)
        by_block = lax.stop_gradient(estimates).reshape(-1, BLOCK_SIZE, len(x))
        is_suspect = ~(by_block > TRUSTED_SHARE * query_norms).all(1).T | has_outlier

        # The table is updated as bits, so that JAX sees nothing to differentiate in the loop.
        def measure_again(step: Array, block: Array, table: Array) -> Array:
            differences = points_by_block[block] - lax.stop_gradient(x)[:, None]
            exact = jnp.square(linear(constant_params, differences)).sum(-1)
            entries = table.at[block, :, jnp.arange(len(x))]
            return entries.set(to_bits(exact), mode="drop", unique_indices=True)

        ranks = jnp.cumsum(is_suspect, 1, dtype=jnp.int32)
        table = visit_suspect_blocks(measure_again, to_bits(by_block), ranks, len(by_block))
        return with_tangent_of(estimates, from_bits(table).reshape(estimates.shape))

    return squares
