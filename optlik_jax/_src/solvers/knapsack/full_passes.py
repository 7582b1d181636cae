"""The sort solver's last resort: finds the threshold's bits by passes over all the rows.

The threshold is the greatest float for which the rows strictly below it are affordable. Each pass
fixes its next four bits, from the highest down, so float32 takes 8 passes whatever the data. Unlike
a bisection that stops when it is done, such a loop never makes the host wait for an accelerator.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from optlik_jax._src.core.backend import ACCELERATOR
from optlik_jax._src.core.bits import bits_of_constant, from_bits
from optlik_jax._src.core.branching import any_in_batch
from optlik_jax._src.core.numerics import fused_sum
from optlik_jax._src.core.tiling import tile_size
from optlik_jax._src.solvers.distances.tile import Tile
from optlik_jax._src.solvers.knapsack import dense
from optlik_jax._src.solvers.knapsack.problem import Cut, CutAndTied, Problem, map_query_tiles

# A pass prices a probe for each of the 15 digits that these bits can add.
_BITS_PER_PASS = 4
# Stands for the distance of a row that has no weight, or is left out.
_NO_DISTANCE = -1


def solve(problem: Problem, joined_blocks: int) -> CutAndTied:
    """Solves the tiles in which some query has a budget, in blocks this many times as long."""
    blocks = problem.blocks.widened(joined_blocks)
    measure = dense.bind(problem, blocks, ACCELERATOR)

    def solve_tile(part: Problem) -> CutAndTied:
        tile = measure(part)
        # With the marks in the distances, the passes read only one array of a tile's size.
        distances = jnp.where(tile.weights > 0, jnp.abs(tile.distances), _NO_DISTANCE)
        weights = blocks.pack(part.weights[:, None]) if part.has_shared_weights else tile.weights
        return _find_cut(Tile(distances, weights, blocks), part.budget.T)

    def on_tile(part: Problem) -> CutAndTied:
        zeros = jnp.zeros_like(part.budget)
        return lax.cond(
            any_in_batch(part.budget >= 0),
            lambda: solve_tile(part),
            lambda: (Cut(zeros, zeros, zeros), zeros),
        )

    return map_query_tiles(on_tile, problem, tile_size(ACCELERATOR, 2 * blocks.slots.size))


def _find_cut(tile: Tile, budget: Float[Array, "classes queries"]) -> CutAndTied:
    blocks = tile.blocks
    # Both become [blocks, probes, queries, block_size], with the axis of the sums last.
    weights = tile.weights.swapaxes(1, 2)[:, None]
    distances = tile.distances.swapaxes(1, 2)[:, None]

    def weighted_sum(
        values: Array | int, where: Bool[Array, "blocks probes queries block_size"]
    ) -> Float[Array, "classes probes queries"]:
        by_block = fused_sum(weights * jnp.where(where, values, 0), 3)
        return blocks.sum(by_block[:, None])

    infinity = bits_of_constant(np.inf, budget.dtype)
    digits = jnp.arange(1, 2**_BITS_PER_PASS, dtype=infinity.dtype)[:, None]

    def fix_digit(state: tuple[Array, Array], shift: Array) -> tuple[tuple[Array, Array], None]:
        prefix, distances = state
        probes = from_bits(jnp.minimum(prefix[:, None] + (digits << shift), infinity))
        is_below = distances < probes[blocks.groups][..., None]
        costs = weighted_sum(jnp.maximum(distances, 0), is_below)
        # The cost grows with the probe, so the number of affordable probes is the digit.
        digit = (costs <= budget[:, None]).sum(1, dtype=prefix.dtype)
        return (jnp.minimum(prefix + (digit << shift), infinity), dense.carried(distances)), None

    num_bits = 8 * infinity.dtype.itemsize
    shifts = jnp.asarray(np.arange(0, num_bits, _BITS_PER_PASS)[::-1], infinity.dtype)
    start = (jnp.zeros(budget.shape, infinity.dtype), distances)
    (bits, distances), _ = lax.scan(fix_digit, start, shifts)

    threshold = from_bits(bits)
    by_block = threshold[blocks.groups][:, None, :, None]
    # This holds for NaN, which so reaches the cost.
    is_below = ~((distances >= by_block) | (distances < 0))
    cut = Cut(
        threshold=threshold.T,
        weight=weighted_sum(1, is_below)[:, 0].T,
        cost=weighted_sum(distances, is_below)[:, 0].T,
    )
    return cut, weighted_sum(1, distances == by_block)[:, 0].T
