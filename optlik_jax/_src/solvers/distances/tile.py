"""A tile of queries with its distances to every sample written out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from optlik_jax._src.core.numerics import nan_where
from optlik_jax._src.grouping.blocks import Blocks


class Tile(NamedTuple):
    """The distance and the weight of each slot, for each query. Padding has weight 0."""

    distances: Float[Array, "blocks block_size queries"]
    weights: Float[Array, "blocks block_size #queries"]
    blocks: Blocks


def largest_moves(
    tile: Tile, moved: Float[Array, "blocks block_size queries"], k: int
) -> tuple[Int[Array, "queries classes k"], Float[Array, "queries classes k"]]:
    """Finds the `k` rows of each class that give most mass, and returns them with their masses.

    Among rows that give equally the nearest comes first, and then the lowest row number. Once a
    class has no giver left, its masses are 0 and its rows mean nothing.
    """
    blocks = tile.blocks
    slots = blocks.slots[..., None]
    no_row = blocks.slots.size

    def take_largest(remaining: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        gives_most = remaining == blocks.spread(blocks.max(remaining, initial=0))
        gives_most &= remaining > 0
        distances = jnp.where(gives_most, tile.distances, jnp.inf)
        is_nearest = gives_most & (distances == blocks.spread(blocks.min(distances)))
        row = blocks.min(jnp.where(is_nearest, slots, no_row))
        is_taken = slots == blocks.spread(row)
        mass = blocks.sum(jnp.where(is_taken, moved, 0))
        return jnp.where(is_taken, 0, remaining), (row, mass)

    _, (rows, masses) = lax.scan(take_largest, lax.stop_gradient(moved), length=k)
    masses = nan_where(jnp.isnan(blocks.sum(moved)), masses)
    return rows.T, masses.T
