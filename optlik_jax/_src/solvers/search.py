"""Finds the knapsack's threshold without sorting, by masked sums and minima alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.blocks import Blocks
from optlik_jax._src.numerics import from_bits, to_bits

# After this many steps the search bisects bit patterns, which ends within the width of the float.
_INTERPOLATED_STEPS = 12


class _Bracket(NamedTuple):
    """Two distances, as bits, between which the threshold lies."""

    low: Array
    high: Array
    cost_below_low: Array
    cost_up_to_high: Array
    streak: Array  # Moves in a row of `low` (positive) or of `high` (negative).


def threshold(distances: Array, weights: Array, budget: Array, blocks: Blocks) -> Array:
    """The smallest distance at which the cost exceeds the budget, or infinity if there is none.

    Each step prices one probe and moves an end of the bracket to the nearest actual distance on the
    far side of it. The ends therefore meet exactly, typically in 6 to 10 steps.
    """
    largest = to_bits(jnp.array(jnp.finfo(distances.dtype).max, distances.dtype))
    typical_weight = blocks.sum(weights) / blocks.sum((weights > 0).astype(weights.dtype))

    def cost_up_to(probe: Array) -> Array:
        within = distances <= blocks.spread(from_bits(probe))
        return blocks.sum(weights * jnp.where(within, distances, 0))

    def nearest_beyond(probe: Array, upward: Array) -> Array:
        """The least distance above the probe if `upward`, or else the greatest one up to it."""
        # A sign bit sends one side to the end of the order, and `flip` reverses that order.
        signed = distances * jnp.where(distances > blocks.spread(from_bits(probe)), 1, -1)
        flip = jnp.where(upward, 0, ~jnp.zeros_like(probe))
        return to_bits(jnp.abs(from_bits(blocks.min(to_bits(signed) ^ blocks.spread(flip)) ^ flip)))

    def interpolate(bracket: _Bracket) -> Array:
        # Bits are close to log(distance), in which the log-odds of the cost are close to linear.
        def log_odds(cost: Array) -> Array:
            return jnp.log(cost / (total - cost))

        at_low = bracket.cost_below_low + typical_weight * from_bits(bracket.low) / 2
        at_high = bracket.cost_up_to_high - typical_weight * from_bits(bracket.high) / 2
        # The Illinois rule: an end that does not move counts for less and less.
        repeats = jnp.maximum(jnp.abs(bracket.streak) - 1, 0) * jnp.sign(bracket.streak)
        below = jnp.maximum(log_odds(budget) - log_odds(at_low), 0) * jnp.exp2(repeats)
        above = jnp.maximum(log_odds(at_high) - log_odds(budget), 0)
        return jnp.nan_to_num(below / (below + above), nan=0.5)

    def narrow(state: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        step, bracket = state
        low, high, cost_below_low, cost_up_to_high, streak = bracket
        fraction = jnp.where(step < _INTERPOLATED_STEPS, interpolate(bracket), 0.5)
        probe = jnp.minimum(low + (fraction * (high - low)).astype(low.dtype), high - 1)
        cost = cost_up_to(probe)
        affordable = cost <= budget
        nearest = nearest_beyond(probe, affordable)
        rises, falls = (low < high) & affordable, (low < high) & ~affordable
        return step + 1, _Bracket(
            jnp.where(rises, jnp.maximum(nearest, probe + 1), low),
            jnp.where(falls, jnp.minimum(nearest, probe), high),
            jnp.where(rises, cost, cost_below_low),
            jnp.where(falls, cost, cost_up_to_high),
            jnp.where(affordable, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1),
        )

    total = cost_up_to(jnp.full(budget.shape, largest))
    binding = (total > budget) & (budget >= 0)
    # The smallest positive distance: zeros wrap around to the end of the order.
    low = jnp.where(binding, blocks.min(to_bits(distances) - 1) + 1, 0)
    high = jnp.where(binding, jnp.minimum(blocks.max(to_bits(distances), initial=0), largest), 0)
    zeros = jnp.zeros_like(total)
    _, bracket = lax.while_loop(
        lambda state: (state[1].low < state[1].high).any(),
        narrow,
        (jnp.int32(0), _Bracket(low, high, zeros, total, zeros)),
    )
    return jnp.where(binding, from_bits(bracket.low), jnp.inf)
