"""The paper's greedy rule, a sort and cumulative sums, on a certified shortlist.

This is an accelerator's program, with its tile sizes, on whatever platform it runs.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core.backend import ACCELERATOR
from optlik_jax._src.core.numerics import from_bits, fused_sum, to_bits
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.tiling import map_tiles, tile_size
from optlik_jax._src.solvers.knapsack import dense, shortlist
from optlik_jax._src.solvers.knapsack.problem import Cut, Problem, Queries, Solution
from optlik_jax._src.solvers.knapsack.shortlist import Shortlist, absent

# Each pass of the fallback prices 15 probes, and so fixes this many bits of the threshold.
_BITS_A_PASS = 4


def solve(problem: Problem, room: int) -> Solution:
    """Sorts shortlists, and narrows the threshold for the queries that they cannot certify."""
    axis = problem.blocks.axis

    def on_tile(queries: Queries) -> Solution:
        own = everyone = shortlist.nearest(problem, queries)
        if axis:
            keys, weights, floor = exchange(own, axis)
            keys, weights = lax.sort((keys, weights), is_stable=False)
            everyone = own._replace(keys=keys, weights=weights, floor=floor)
        cut, tied = _greedy(everyone, queries.budget)
        solution, certified = certify(own, everyone.floor, cut, tied, room)
        return with_fallback(solution, certified, replace(problem, queries=queries), _narrow)

    shards = math.prod(lax.axis_size(name) for name in axis)
    return map_tiles(
        on_tile, problem.queries, tile_size(ACCELERATOR, shards * shortlist.width(problem))
    )


def exchange(own: Shortlist, axis: tuple[str, ...]) -> tuple[Array, Array, Array]:
    """Joins every device's keys, weights and floor, in one collective."""
    length = own.keys.shape[-1]
    packed = jnp.concatenate([own.keys, to_bits(own.weights), own.floor[..., None]], -1)
    mine = jnp.arange(math.prod(map(lax.axis_size, axis))) == lax.axis_index(axis)
    packed = lax.psum(jnp.where(mine[:, None], packed[:, :, None], 0), axis)
    keys, weights = (packed[..., i : i + length].reshape(*own.floor.shape, -1) for i in (0, length))
    return keys, from_bits(weights), packed[..., -1].min(-1)


def certify(
    own: Shortlist, floor: Array, cut: Cut, tied: Array, room: int
) -> tuple[Solution, Array]:
    """The solution from a cut of sorted shortlists, and whether no row left out could change it."""
    threshold = to_bits(cut.threshold)
    certified = (floor == absent(floor)) | (threshold < floor)
    if room == 0:  # Rows that tie at the threshold do not change the value.
        certified |= (threshold == floor) & jnp.isfinite(cut.threshold)
    moves = (own.keys <= threshold[..., None]) & jnp.isfinite(from_bits(own.keys))

    def fitted(values: Array, filler: float) -> Array:
        padding = [(0, 0), (0, 0), (0, max(room - values.shape[-1], 0))]
        kept = jnp.where(moves, values, filler)
        return jnp.pad(kept, padding, constant_values=filler)[..., :room]

    lists = fitted(own.rows, -1), fitted(from_bits(own.keys), np.inf)
    counts = jnp.where(certified, moves.sum(-1, dtype=jnp.int32), room + 1)
    return Solution(cut, tied, counts, *lists), certified


def with_fallback(
    solution: Solution,
    certified: Array,
    problem: Problem,
    fallback: Callable[[Problem], tuple[Cut, Array]],
) -> Solution:
    """Asks `fallback` for the cuts that are not certified, with no budget for the others."""
    settled = certified | ~(problem.queries.budget >= 0)
    found = solution.cut, solution.tied

    def repaired() -> tuple[Cut, Array]:
        queries = problem.queries._replace(budget=jnp.where(settled, -1, problem.queries.budget))
        exact = fallback(replace(problem, queries=queries))
        return jax.tree.map(lambda old, new: jnp.where(settled, old, new), found, exact)

    cut, tied = lax.cond(settled.all(), lambda: found, repaired)
    return solution._replace(cut=cut, tied=tied)


def _greedy(listed: Shortlist, budget: Array) -> tuple[Cut, Array]:
    distances = from_bits(listed.keys)
    costs = listed.weights * jnp.where(jnp.isfinite(distances), distances, 0)
    exceeds = (jnp.cumsum(costs, -1) > budget[..., None]) & (costs > 0)
    threshold = jnp.where(exceeds, distances, jnp.inf).min(-1, keepdims=True)
    below = distances < threshold
    cut = Cut(threshold[..., 0], listed.weights.sum(-1, where=below), costs.sum(-1, where=below))
    return cut, listed.weights.sum(-1, where=distances == threshold)


def _narrow(problem: Problem) -> tuple[Cut, Array]:
    """Finds the threshold's bits from the highest down, in 8 passes for float32."""
    # Long blocks keep the probes' partial sums small beside the distances.
    blocks = problem.blocks.widened(shortlist.run_length(problem.blocks))
    tile_of = dense.bind(problem, blocks, ACCELERATOR)

    def narrowed(queries: Queries) -> tuple[Cut, Array]:
        tile = tile_of(queries)
        budget, infinity = queries.budget.T, to_bits(jnp.array(jnp.inf, queries.budget.dtype))
        # A row that is left out costs nothing, so the passes read only one array of a tile's size.
        distances = jnp.where(tile.weights > 0, jnp.abs(tile.distances), 0)
        weights = tile.weights if problem.weights is None else blocks.pack(problem.weights[:, None])
        distances, weights = (a.swapaxes(1, 2)[:, None] for a in (distances, weights))
        digits = jnp.arange(1, 2**_BITS_A_PASS, dtype=infinity.dtype)[:, None]

        def fix_digit(low: Array, shift: Array) -> tuple[Array, None]:
            probes = from_bits(jnp.minimum(low[:, None] + (digits << shift), infinity))
            within = distances < probes[blocks.groups][..., None]
            by_block = fused_sum(weights * jnp.where(within, distances, 0), 3)
            digit = (blocks.sum(by_block[:, None]) <= budget[:, None]).sum(1, dtype=low.dtype)
            return jnp.minimum(low + (digit << shift), infinity), None

        bits = 8 * infinity.dtype.itemsize
        shifts = jnp.asarray(np.arange(0, bits, _BITS_A_PASS)[::-1], infinity.dtype)
        low, _ = lax.scan(fix_digit, jnp.zeros(budget.shape, infinity.dtype), shifts)
        return dense.cut_at(tile, from_bits(low))

    def on_tile(queries: Queries) -> tuple[Cut, Array]:
        zeros = jnp.zeros_like(queries.budget)
        nothing = Cut(zeros, zeros, zeros), zeros
        return lax.cond((queries.budget >= 0).any(), narrowed, lambda _: nothing, queries)

    return map_tiles(on_tile, problem.queries, tile_size(ACCELERATOR, 2 * blocks.slots.size))
