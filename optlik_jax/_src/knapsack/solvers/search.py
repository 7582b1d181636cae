"""Bisects on the threshold with no sort, as `shared/bisection.py` sets out. It runs anywhere."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from optlik_jax._src.grouping.blocks import BLOCK_SIZE
from optlik_jax._src.knapsack.problem import NO_ROW, Listing, Problem, Solution, with_sorted_lists
from optlik_jax._src.knapsack.shared import bisection, dense
from optlik_jax._src.knapsack.solver import Solver
from optlik_jax._src.solvers.distances.tile import Tile
from optlik_jax._src.staging.backend import Backend


class Search(Solver):
    """Writes out the distances of a tile of queries, and passes over them a few times."""

    def solve(self, problem: Problem, listing: Listing, backend: Backend) -> Solution:
        def on_tile(tile: Tile, part: Problem) -> Solution:
            (cut, tied), tile = bisection.find_cut(tile, part)
            slots = tile.blocks.slots[..., None]
            moves = (slots >= 0) & (slots != part.left_out) & jnp.isfinite(tile.distances)
            moves &= tile.distances <= tile.blocks.spread(cut.threshold.T)
            if not listing.weightless:
                moves &= tile.weights > 0
            counts, rows, distances = _list_rows(tile, moves, listing.length)
            if listing.ranked:  # These lists are in the order of the rows, so they are of no use.
                counts = jnp.full_like(counts, listing.length + 1)
            return Solution(cut, tied, counts, rows, distances)

        solution = dense.map_tiles(on_tile, problem, backend)
        return with_sorted_lists(solution) if listing.sorted else solution


def _list_rows(
    tile: Tile, moves: Bool[Array, "blocks block_size queries"], length: int
) -> tuple[
    Int[Array, "queries classes"],
    Int[Array, "queries classes length"],
    Float[Array, "queries classes length"],
]:
    """Lists the rows that move, as `jnp.nonzero` would for each query and class.

    The mask is first packed into one integer for each block, so that the cumulative sum is short.

    Returns:
        The number of such rows, the first `length` of them, and their distances.
    """
    blocks = tile.blocks
    if length == 0:
        counts = jnp.zeros((moves.shape[-1], blocks.num_classes), jnp.int32)
        rows = jnp.zeros((*counts.shape, 0), jnp.int32)
        return counts, rows, rows.astype(tile.distances.dtype)

    bit_of_lane = 1 << jnp.arange(BLOCK_SIZE, dtype=jnp.int32)
    masks = (moves * bit_of_lane[:, None]).sum(1, dtype=jnp.int32)
    bounds = blocks.bounds()
    positions = jnp.arange(length, dtype=jnp.int32)

    def of_query(masks: Array, distances: Array) -> tuple[Array, Array, Array]:
        # Number the moving rows of all classes in order. Each entry of a list wants one number.
        num_before = jnp.pad(jnp.cumsum(lax.population_count(masks)), (1, 0))
        counts = jnp.diff(num_before[bounds])
        numbers = num_before[bounds[:-1], None] + positions
        block = jnp.minimum(jnp.searchsorted(num_before, numbers, "right"), len(masks)) - 1
        lane = _position_of_set_bit(masks[block], numbers - num_before[block])

        is_listed = positions < counts[:, None]
        rows = jnp.where(is_listed, blocks.slots[block, lane], NO_ROW)
        return counts, rows, jnp.where(is_listed, distances[block, lane], jnp.inf)

    return jax.vmap(of_query, in_axes=-1)(masks, tile.distances)


def _position_of_set_bit(
    masks: Int[Array, "*shape"], rank: Int[Array, "*shape"]
) -> Int[Array, "*shape"]:
    """Finds the set bit that has `rank` set bits below it, by binary search."""
    position = jnp.zeros_like(rank)
    step = BLOCK_SIZE // 2
    while step:
        further = position + step
        num_below = lax.population_count(masks & ((1 << further) - 1))
        position = jnp.where(num_below <= rank, further, position)
        step //= 2
    return position
