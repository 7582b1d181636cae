"""Finds the knapsack's threshold without sorting, by masked sums and minima alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.blocks import BLOCK, Blocks
from optlik_jax._src.core.numerics import from_bits, masked, to_bits
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.tiling import map_tiles, tile_size
from optlik_jax._src.solvers.knapsack import dense
from optlik_jax._src.solvers.knapsack.problem import Problem, Queries, Solution

# After this many steps the search bisects bit patterns, which ends within the width of the float.
_INTERPOLATED_STEPS = 12


class _Bracket(NamedTuple):
    """Two distances, as bits, between which the threshold lies."""

    low: Array
    high: Array
    cost_below_low: Array
    cost_up_to_high: Array
    streak: Array  # Moves in a row of `low` (positive) or of `high` (negative).
    steps: Array


class _Goal(NamedTuple):
    budget: Array
    total_cost: Array
    typical_weight: Array


def solve(problem: Problem, list_length: int, backend: Backend) -> Solution:
    """Searches tile by tile."""
    blocks = replace(problem.blocks, scatters=backend.scatters)
    tile_of = dense.bind(problem, blocks, backend)

    def on_tile(queries: Queries) -> Solution:
        tile = tile_of(queries)
        found = _threshold(tile.distances, tile.weights, queries.budget.T, blocks)
        eligible = blocks.slots[..., None] >= 0
        eligible &= (blocks.slots[..., None] != queries.left_out) & jnp.isfinite(tile.distances)
        eligible &= problem.weightless | (tile.weights > 0)
        moving = eligible & (tile.distances <= blocks.spread(found))
        counts, *lists = _lists(tile, moving, list_length)
        if problem.ranked:  # These lists are in the order of the rows.
            counts = jnp.full_like(counts, list_length + 1)
        return Solution(*dense.cut_at(tile, found), counts, *lists)

    return map_tiles(on_tile, problem.queries, tile_size(backend, blocks.slots.size))


def _lists(tile: dense.Tile, moving: Array, list_length: int) -> tuple[Array, Array, Array]:
    """`jnp.nonzero` for each query and group, on the mask packed into a word for each block."""
    distances, _, blocks = tile
    if list_length == 0:
        shape = (moving.shape[-1], blocks.num_groups)
        rows = jnp.zeros((*shape, 0), jnp.int32)
        return jnp.zeros(shape, jnp.int32), rows, rows.astype(distances.dtype)
    words = (moving * (1 << jnp.arange(BLOCK, dtype=jnp.int32)[:, None])).sum(1, dtype=jnp.int32)
    bounds, places = blocks.bounds(), jnp.arange(list_length, dtype=jnp.int32)

    def of_query(words: Array, distances: Array) -> tuple[Array, Array, Array]:
        before = jnp.pad(jnp.cumsum(lax.population_count(words)), (1, 0))
        counts, entries = jnp.diff(before[bounds]), before[bounds[:-1], None] + places
        block = jnp.minimum(jnp.searchsorted(before, entries, "right"), len(words)) - 1
        lane = jnp.zeros_like(entries)
        for power in reversed(range(BLOCK.bit_length() - 1)):
            further = lane + 2**power
            earlier = lax.population_count(words[block] & ((1 << further) - 1))
            lane = jnp.where(earlier <= entries - before[block], further, lane)
        used = places < counts[:, None]
        rows = jnp.where(used, blocks.slots[block, lane], -1)
        return counts, rows, jnp.where(used, distances[block, lane], jnp.inf)

    return jax.vmap(of_query, -1)(words, distances)


def _threshold(distances: Array, weights: Array, budget: Array, blocks: Blocks) -> Array:
    """The smallest distance at which the cost exceeds the budget, or infinity if there is none.

    Each step prices one probe and moves an end of the bracket to the nearest actual distance on the
    far side of it. The ends therefore meet exactly, typically in 6 to 10 steps.
    """
    total = blocks.sum(weights * masked(distances, distances < jnp.inf))
    count = blocks.sum((weights > 0).astype(weights.dtype))
    goal = _Goal(budget, total, blocks.sum(weights) / count)
    binding = (total > budget) & (budget >= 0)

    largest = to_bits(jnp.array(jnp.finfo(distances.dtype).max, distances.dtype))
    # The least positive distance: zeros wrap around to the end of the order.
    low = jnp.where(binding, blocks.min(to_bits(distances) - 1) + 1, 0)
    high = jnp.where(binding, jnp.minimum(blocks.max(to_bits(distances), initial=0), largest), 0)
    bracket = _Bracket(low, high, jnp.zeros_like(total), total, jnp.zeros_like(total), jnp.int32(0))

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, cost_below_low, cost_up_to_high, streak, steps = bracket
        fraction = jnp.where(steps < _INTERPOLATED_STEPS, _interpolate(bracket, goal), 0.5)
        probe = jnp.minimum(low + (fraction * (high - low)).astype(low.dtype), high - 1)
        beyond = distances > blocks.spread(from_bits(probe))
        cost = blocks.sum(weights * jnp.where(beyond, 0, distances))
        affordable = cost <= goal.budget

        # The least distance beyond an affordable probe, or else the greatest one up to the probe.
        # A sign bit sends one side to the end of the order, and `flip` reverses that order.
        flip = jnp.where(affordable, 0, ~jnp.zeros_like(probe))
        keys = to_bits(distances * jnp.where(beyond, 1, -1)) ^ blocks.spread(flip)
        nearest = to_bits(jnp.abs(from_bits(blocks.min(keys) ^ flip)))

        rises, falls = (low < high) & affordable, (low < high) & ~affordable
        return _Bracket(
            jnp.where(rises, jnp.clip(nearest, probe + 1, high), low),
            jnp.where(falls, jnp.clip(nearest, low, probe), high),
            jnp.where(rises, cost, cost_below_low),
            jnp.where(falls, cost, cost_up_to_high),
            jnp.where(affordable, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1),
            steps + 1,
        )

    bracket = lax.while_loop(lambda bracket: (bracket.low < bracket.high).any(), narrow, bracket)
    return jnp.where(binding, from_bits(bracket.low), jnp.inf)


def _interpolate(bracket: _Bracket, goal: _Goal) -> Array:
    """Where to probe, as a fraction of the bracket.

    Bits are close to log(distance), in which the log-odds of the cost are close to linear.
    """

    def log_odds(cost: Array) -> Array:
        return jnp.log(cost / (goal.total_cost - cost))

    at_low = bracket.cost_below_low + goal.typical_weight * from_bits(bracket.low) / 2
    at_high = bracket.cost_up_to_high - goal.typical_weight * from_bits(bracket.high) / 2
    # The Illinois rule: an end that does not move counts for less and less.
    repeats = jnp.maximum(jnp.abs(bracket.streak) - 1, 0) * jnp.sign(bracket.streak)
    below = jnp.maximum(log_odds(goal.budget) - log_odds(at_low), 0) * jnp.exp2(repeats)
    above = jnp.maximum(log_odds(at_high) - log_odds(goal.budget), 0)
    return jnp.nan_to_num(below / (below + above), nan=0.5)
