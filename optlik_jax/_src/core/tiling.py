"""Runs a function over tiles of queries, so that memory never grows as queries x samples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from optlik_jax._src.core.blocks import LANES

_KEPT = "optlik_jax.kept"


def keep(per_query: Any) -> Any:
    """Marks small results that the backward pass reads instead of recomputing."""
    return jax.tree.map(lambda array: checkpoint_name(array, _KEPT), per_query)


def tile_size(width: int) -> int:
    """How many queries to take at once, when each needs `width` numbers of working memory."""
    if jax.default_backend() == "cpu":
        numbers, least, most = 2**19, LANES, 256  # Stay in cache, yet give every core a share.
    else:
        numbers, least, most = 2**24, 8, 8192  # Give each kernel launch enough work.
    return max(least, min(most, 2 ** (numbers // width).bit_length() // 2))


def map_tiles(function: Callable[[Any], Array], queries: Any, width: int) -> Array:
    """Applies `function` to tiles of the first axis of a pytree.

    Args:
        function: maps a tile to an array with the queries on its last axis.
        queries: arrays that share their first axis.
        width: the numbers of working memory that `function` needs for one query.

    Returns:
        The results, with the queries on the first axis.
    """
    count = len(jax.tree.leaves(queries)[0])
    if count == 0:
        one = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), queries)
        result = jax.eval_shape(function, one)
        return jnp.zeros((0, *result.shape[:-1]), result.dtype)
    size = min(count if count < LANES // 4 else count + -count % LANES, tile_size(width))

    def into_tiles(array: Array) -> Array:
        padding = [(0, -count % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(-1, size, *array.shape[1:])

    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    on_tile = jax.checkpoint(function, policy=policy, prevent_cse=False)
    results = jnp.moveaxis(lax.map(on_tile, jax.tree.map(into_tiles, queries)), -1, 1)
    return results.reshape(-1, *results.shape[2:])[:count]
