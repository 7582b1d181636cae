"""Finds the threshold without sorting, by masked sums and minima alone.

The cost of moving every row up to a distance grows with that distance, so the threshold can be
bracketed. Each step prices one probe, and moves an end of the bracket to the nearest actual
distance on the far side of it. The ends therefore meet exactly, typically in 6 to 10 steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, UInt

from optlik_jax._src.core.bits import bits_of_constant, from_bits, to_bits
from optlik_jax._src.core.numerics import masked
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.knapsack.problem import Cut, CutAndTied, Problem, map_query_tiles
from optlik_jax._src.knapsack.shared import dense
from optlik_jax._src.solvers.distances.tile import Tile
from optlik_jax._src.staging.backend import Backend
from optlik_jax._src.staging.branching import any_in_batch
from optlik_jax._src.staging.tiling import tile_size

# After this many steps the search only halves the bracket, which ends within the float's width.
_INTERPOLATED_STEPS = 12
# This many weights show their typical size, and a GPU adds them in one launch.
_SAMPLED_WEIGHTS = 256


class _Bracket(NamedTuple):
    """Two distances, as bits, between which the threshold lies.

    Attributes:
        low: the lower one.
        high: the upper one.
        cost_below_low: the cost of the rows strictly below `low`.
        cost_up_to_high: the cost of the rows at or below `high`.
        streak: how many steps in a row have moved `low`, or minus how many have moved `high`.
        steps: how many have been taken.
    """

    low: UInt[Array, "classes queries"]
    high: UInt[Array, "classes queries"]
    cost_below_low: Float[Array, "classes queries"]
    cost_up_to_high: Float[Array, "classes queries"]
    streak: Float[Array, "classes queries"]
    steps: Int[Array, ""]


def solve(problem: Problem, backend: Backend) -> CutAndTied:
    """Solves the tiles in which some query has a budget. Other solvers fall back on this."""

    def on_part(part: Problem) -> CutAndTied:
        zeros = jnp.zeros_like(part.budget)
        return lax.cond(
            any_in_batch(part.budget >= 0),
            lambda: find_cut(measure(part), part)[0],
            lambda: (Cut(zeros, zeros, zeros), zeros),
        )

    measure = dense.bind(problem, backend)
    return map_query_tiles(on_part, problem, tile_size(backend, 2 * problem.blocks.slots.size))


def find_cut(tile: Tile, problem: Problem) -> tuple[CutAndTied, Tile]:
    """Returns the cut of a problem's tile, and the very distances from which it was found."""
    threshold, tile = _find_threshold(tile, problem.budget.T, _mean_weight(problem))
    return _cut_at(tile, threshold), tile


def _mean_weight(problem: Problem) -> Float[Array, ""]:
    """Returns the weight of a typical row. It only guides the search, alike on every device."""
    weights = problem.weights.ravel()
    some = weights[:: ceil_div(len(weights), _SAMPLED_WEIGHTS)]
    blocks = problem.blocks
    count = blocks.sum_over_shards(jnp.asarray(len(some), some.dtype))
    return blocks.sum_over_shards((some / count).sum())


def _find_threshold(
    tile: Tile, budget: Float[Array, "classes queries"], mean_weight: Float[Array, ""]
) -> tuple[Float[Array, "classes queries"], Tile]:
    """Returns the least distance at which the cost exceeds the budget, and the tile it lies in."""
    distances, weights, blocks = tile
    total_cost = blocks.sum(weights * masked(distances, distances < jnp.inf))
    is_binding = (total_cost > budget) & (budget >= 0)

    def narrow(bracket: _Bracket, distances: Array) -> _Bracket:
        low, high, cost_below_low, cost_up_to_high, streak, steps = bracket
        guess = _interpolate(bracket, budget, total_cost, mean_weight)
        fraction = jnp.where(steps < _INTERPOLATED_STEPS, guess, 0.5)
        probe = jnp.minimum(low + (fraction * (high - low)).astype(low.dtype), high - 1)
        is_beyond = distances > blocks.spread(from_bits(probe))
        cost = blocks.sum(weights * jnp.where(is_beyond, 0, distances))
        is_affordable = cost <= budget

        # One minimum finds the least distance beyond an affordable probe, or else the greatest one
        # up to the probe. A sign bit sends the rows up to the probe to the end of the order of the
        # bits, and flipping every bit reverses that order.
        flip = jnp.where(is_affordable, 0, ~jnp.zeros_like(probe))
        keys = to_bits(distances * jnp.where(is_beyond, 1, -1)) ^ blocks.spread(flip)
        nearest = to_bits(jnp.abs(from_bits(blocks.min(keys) ^ flip)))

        raises_low = (low < high) & is_affordable
        lowers_high = (low < high) & ~is_affordable
        return _Bracket(
            low=jnp.where(raises_low, jnp.clip(nearest, probe + 1, high), low),
            high=jnp.where(lowers_high, jnp.clip(nearest, low, probe), high),
            cost_below_low=jnp.where(raises_low, cost, cost_below_low),
            cost_up_to_high=jnp.where(lowers_high, cost, cost_up_to_high),
            streak=jnp.where(is_affordable, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1),
            steps=steps + 1,
        )

    # Subtracting 1 wraps zeros around to the end of the order, which leaves the least positive.
    least_positive = blocks.min(to_bits(distances) - 1) + 1
    largest_finite = bits_of_constant(float(jnp.finfo(distances.dtype).max), distances.dtype)
    greatest = jnp.minimum(blocks.max(to_bits(distances), initial=0), largest_finite)
    bracket = _Bracket(
        low=jnp.where(is_binding, least_positive, 0),
        high=jnp.where(is_binding, greatest, 0),
        cost_below_low=jnp.zeros_like(total_cost),
        cost_up_to_high=total_cost,
        streak=jnp.zeros_like(total_cost),
        steps=jnp.int32(0),
    )
    # The loop carries the distances, so that later sums read those very numbers. XLA would else
    # measure them again, with other rounding, and a row could cross the threshold between passes.
    bracket, distances = lax.while_loop(
        lambda state: (state[0].low < state[0].high).any(),
        lambda state: (narrow(*state), lax.optimization_barrier(state[1])),
        (bracket, distances),
    )
    threshold = jnp.where(is_binding, from_bits(bracket.low), jnp.inf)
    return threshold, tile._replace(distances=distances)


def _interpolate(
    bracket: _Bracket,
    budget: Float[Array, "classes queries"],
    total_cost: Float[Array, "classes queries"],
    mean_weight: Float[Array, ""],
) -> Float[Array, "classes queries"]:
    """Guesses where the threshold lies, as a fraction of the bracket.

    A float's bits are close to its logarithm, in which the log-odds of the cost are nearly linear.
    """

    def log_odds(cost: Array) -> Array:
        return jnp.log(cost / (total_cost - cost))

    # Counting half of the row at each end keeps the log-odds finite.
    at_low = bracket.cost_below_low + mean_weight * from_bits(bracket.low) / 2
    at_high = bracket.cost_up_to_high - mean_weight * from_bits(bracket.high) / 2
    # The Illinois rule: an end that does not move counts for less and less.
    repeats = jnp.maximum(jnp.abs(bracket.streak) - 1, 0) * jnp.sign(bracket.streak)
    below = jnp.maximum(log_odds(budget) - log_odds(at_low), 0) * jnp.exp2(repeats)
    above = jnp.maximum(log_odds(at_high) - log_odds(budget), 0)
    return jnp.nan_to_num(below / (below + above), nan=0.5)


def _cut_at(tile: Tile, threshold: Float[Array, "classes queries"]) -> CutAndTied:
    """Returns the cut and the tied weight, for a threshold found from these very distances."""
    distances, weights, blocks = tile
    by_block = blocks.spread(threshold)
    is_below = ~(distances >= by_block)  # This holds for NaN, which so reaches the cost.
    cut = Cut(
        threshold=threshold.T,
        weight=blocks.sum(weights * is_below).T,
        cost=blocks.sum(weights * masked(distances, is_below)).T,
    )
    return cut, blocks.sum(weights * (distances == by_block)).T
