"""Finds the knapsack's threshold by the paper's greedy rule: sort, then take cumulative sums."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.blocks import BLOCK, Blocks
from optlik_jax._src.core.numerics import from_bits, to_bits


def threshold(distances: Array, weights: Array, budget: Array, blocks: Blocks) -> Array:
    """The smallest distance at which the cost exceeds the budget, or infinity if there is none."""
    groups = jnp.repeat(blocks.groups, BLOCK)

    def for_one_query(distances: Array, weights: Array, budget: Array) -> Array:
        # Groups are already in order, so sorting by group and distance keeps each in its blocks.
        _, bits, weights = lax.sort(
            (groups, to_bits(distances).ravel(), weights.ravel()), num_keys=2, is_stable=False
        )
        ordered = from_bits(bits).reshape(-1, BLOCK)
        costs = weights.reshape(-1, BLOCK) * jnp.where(jnp.isfinite(ordered), ordered, 0)
        exceeds = _cumsum_within_groups(costs, blocks.groups) > blocks.spread(budget)
        return blocks.min(jnp.where(exceeds & (costs > 0), ordered, jnp.inf))

    weights = jnp.broadcast_to(weights, distances.shape)
    return jax.vmap(for_one_query, in_axes=-1, out_axes=-1)(distances, weights, budget)


def _cumsum_within_groups(costs: Array, groups: Array) -> Array:
    """Restarts at each group, since subtracting the earlier groups' total would cancel."""
    within_block = jnp.cumsum(costs, axis=1)

    def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return right[0], right[1] + jnp.where(left[0] == right[0], left[1], 0)

    _, through_block = lax.associative_scan(add, (groups, within_block[:, -1]))
    continues = (groups == jnp.roll(groups, 1)).at[0].set(False)
    return within_block + jnp.where(continues, jnp.roll(through_block, 1), 0)[:, None]
