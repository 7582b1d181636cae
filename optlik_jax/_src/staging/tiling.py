"""Runs a function over pieces of its input, so that memory never grows as queries x samples."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from optlik_jax._src.core.sizes import ceil_div, pad_rows, previous_power_of_two, round_up
from optlik_jax._src.staging.backend import Backend

# Pytrees of arrays that all have the same length.
Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")

# Tiles hold a multiple of this many queries, which fills a CPU's vector registers.
LANES = 16
# Fewer queries than this are not worth padding to a full register.
_MIN_PADDED_QUERIES = 4
_SAVED_FOR_BACKWARD = "optlik_jax.saved_for_backward"


def tile_size(backend: Backend, elements_per_query: int) -> int:
    """Returns how many queries to take at once, when each needs this much working memory."""
    size = previous_power_of_two(backend.tile_elements // max(elements_per_query, 1))
    return max(backend.min_tile_queries, min(backend.max_tile_queries, size))


def map_tiles(function: Callable[[Inputs], Outputs], queries: Inputs, size: int) -> Outputs:
    """Applies a function to tiles of at most `size` queries, and joins its results.

    The queries lie along the first axis of every input and output. The backward pass computes each
    tile again, except for what `save_for_backward` marks.
    """
    num_queries = _length(queries)
    if num_queries == 0:
        return _empty_results(function, queries)
    if num_queries < _MIN_PADDED_QUERIES:
        size = min(size, num_queries)
    else:
        # Tiles of equal size leave the least padding.
        even_size = ceil_div(num_queries, ceil_div(num_queries, size))
        size = min(size, round_up(even_size, LANES))
    policy = jax.checkpoint_policies.save_only_these_names(_SAVED_FOR_BACKWARD)
    return _map_padded(jax.checkpoint(function, policy=policy, prevent_cse=False), queries, size)


def save_for_backward(results: Outputs) -> Outputs:
    """Marks small results inside `map_tiles` that the backward pass reads, and does not compute."""
    return jax.tree.map(lambda array: checkpoint_name(array, _SAVED_FOR_BACKWARD), results)


def map_chunks(function: Callable[[Inputs], Outputs], inputs: Inputs, num_chunks: int) -> Outputs:
    """Applies a function to about this many equal chunks of the first axis, one after another."""
    if num_chunks <= 1:
        return function(inputs)
    return _map_padded(function, inputs, ceil_div(_length(inputs), num_chunks))


def _map_padded(function: Callable[[Inputs], Outputs], inputs: Inputs, size: int) -> Outputs:
    """Maps over pieces of exactly `size`. Unlike `lax.map`'s batches, it is traced only once."""
    length = _length(inputs)
    padded_length = round_up(length, size)

    def split(array: Array) -> Array:
        pieces = pad_rows(jnp.asarray(array), padded_length)
        return pieces.reshape(padded_length // size, size, *array.shape[1:])

    def join(pieces: Array) -> Array:
        return pieces.reshape(padded_length, *pieces.shape[2:])[:length]

    return jax.tree.map(join, lax.map(function, jax.tree.map(split, inputs)))


def _empty_results(function: Callable[[Inputs], Outputs], inputs: Inputs) -> Outputs:
    """Returns the function's results for no queries, from their shapes for one."""

    def zeros_of_length(length: int, like: Array) -> Array:
        return jnp.zeros((length, *like.shape[1:]), like.dtype)

    one_query = jax.tree.map(lambda array: zeros_of_length(1, array), inputs)
    return jax.tree.map(
        lambda shape: zeros_of_length(0, shape), jax.eval_shape(function, one_query)
    )


def _length(arrays: object) -> int:
    return len(jax.tree.leaves(arrays)[0])
