"""Runs a function over tiles of queries, so that memory never grows as queries x samples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.blocks import LANES

_KEPT = "optlik_jax.kept"


def keep(per_query: Any) -> Any:
    """Marks small results that the backward pass reads instead of recomputing."""
    return jax.tree.map(lambda array: checkpoint_name(array, _KEPT), per_query)


def tile_size(backend: Backend, width: int) -> int:
    """How many queries to take at once, when each needs `width` numbers of working memory."""
    least, most = backend.tile_range
    return max(least, min(most, 2 ** (backend.tile_numbers // max(width, 1)).bit_length() // 2))


def map_tiles(function: Callable[[Any], Any], queries: Any, size: int) -> Any:
    """Applies `function` to tiles of at most `size` along the first axis of a pytree.

    Its results have the queries on their first axis too. The backward pass recomputes each tile.
    """
    count = len(jax.tree.leaves(queries)[0])
    if count == 0:
        one = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), queries)
        results = jax.eval_shape(function, one)
        return jax.tree.map(lambda r: jnp.zeros((0, *r.shape[1:]), r.dtype), results)
    size = min(count if count < LANES // 4 else count + -count % LANES, size)

    def into_tiles(array: Array) -> Array:
        padding = [(0, -count % size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(-1, size, *array.shape[1:])

    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    on_tile = jax.checkpoint(function, policy=policy, prevent_cse=False)
    results = lax.map(on_tile, jax.tree.map(into_tiles, queries))
    return jax.tree.map(lambda r: r.reshape(len(r) * size, *r.shape[2:])[:count], results)
