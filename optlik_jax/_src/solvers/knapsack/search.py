"""Finds the knapsack's threshold without sorting, by masked sums and minima alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.blocks import Blocks
from optlik_jax._src.core.numerics import from_bits, masked, to_bits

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


def threshold(distances: Array, weights: Array, budget: Array, blocks: Blocks) -> Array:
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
