"""Derivatives of L1 distances that visit only the pairs which matter.

Few samples move in a Wasserstein problem, and the distances to the others have no effect. Under L2
the backward pass is a matrix product anyway, but under L1 it costs several times the distances.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.blocks import BLOCK
from optlik_jax._src.core.numerics import with_derivatives_of
from optlik_jax._src.metrics import pairwise as distances

# Takes queries, their `[blocks, BLOCK, Q]` distances and a mask of that shape. Gives the same
# distances, whose derivatives need to be right only where the mask is true.
Focus: TypeAlias = Callable[[Array, Array, Array], Array]

# Lists have room for one sample in this many. A tile in which a query needs more goes dense.
_SPARSITIES = (64, 12)
_FEWEST_POINTS = 1024


def unfocused(x: Array, values: Array, mask: Array) -> Array:
    """Leaves the derivatives as they are."""
    return values


def focus_l1(points: Array, weights: Array | None) -> Focus:
    """The focus for `distances.sum_over_features(absolute, points, weights)`."""
    small = len(points) < _FEWEST_POINTS or points.shape[1] <= distances.CHUNK
    if small or jax.default_backend() != "cpu":
        return unfocused
    focused = with_derivatives_of(_distances_on_mask, lambda values, *_: values)
    return lambda x, values, mask: focused(values, mask, points, x, weights)


def _distances_on_mask(
    values: Array, mask: Array, points: Array, x: Array, weights: Array | None
) -> Array:
    rooms = [len(points) // sparsity for sparsity in _SPARSITIES]
    words = (mask * (1 << jnp.arange(BLOCK, dtype=jnp.int32)[:, None])).sum(1, dtype=jnp.int32).T

    def listed(room: int) -> Array:
        rows, used = jax.vmap(lambda words: _set_bits(words, room))(words)
        terms = distances.absolute(points[rows] - x[:, None])
        sums = jnp.where(used, (terms if weights is None else terms * weights).sum(-1), 0)
        return (
            jnp.zeros((len(points), len(x)), x.dtype)
            .at[rows, jnp.arange(len(x))[:, None]]
            .add(sums)
        )

    def dense() -> Array:
        return distances.sum_over_features(distances.absolute, points, weights)(x)

    needed = lax.population_count(words).sum(1).max()
    ways: list[Callable[[], Array]] = [*(functools.partial(listed, room) for room in rooms), dense]
    # Checkpoints keep each branch from writing out residuals for the others.
    chosen = lax.switch((needed > jnp.array(rooms)).sum(), [jax.checkpoint(way) for way in ways])
    return chosen.reshape(values.shape)


def _set_bits(words: Array, room: int) -> tuple[Array, Array]:
    """`jnp.nonzero` for a mask packed in words of `BLOCK` bits, and which entries are in use."""
    counts = lax.population_count(words)
    ends, entries = jnp.cumsum(counts), jnp.arange(room)
    word = jnp.cumsum(jnp.zeros(room, jnp.int32).at[ends[:-1]].add(1, mode="drop"))
    bits, rank = words[word], entries - (ends - counts)[word]
    position = jnp.zeros_like(word)
    for power in reversed(range(BLOCK.bit_length() - 1)):
        further = position + 2**power
        position = jnp.where(
            lax.population_count(bits & ((1 << further) - 1)) <= rank, further, position
        )
    return BLOCK * word + position, entries < ends[-1]
