"""Keeps a branch a branch under `vmap`.

A `cond` whose predicate differs across a batch runs both its branches, and a loop whose length does
selects its whole state in every step. Where the slower way is also right for the easy cases, the
batch can decide together instead.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int


def any_in_batch(mask: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Returns whether any entry holds, in any member of any `vmap` around the call."""
    return max_in_batch(mask.any().astype(jnp.int32)) > 0


def all_in_batch(mask: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Returns whether every entry holds, in every member of any `vmap` around the call."""
    return ~any_in_batch(~mask)


def max_in_batch(counts: Int[Array, "..."]) -> Int[Array, ""]:
    """Returns the largest count, over any `vmap` around the call too."""
    return _max_in_batch(counts)


@jax.custom_batching.custom_vmap
def _max_in_batch(counts: Array) -> Array:
    return counts.max(initial=0)


@_max_in_batch.def_vmap
def _batching_rule(batch_size: int, is_batched: list[bool], counts: Array) -> tuple[Array, bool]:
    # The batch is now an axis of `counts`, and the result is the same for all its members.
    return _max_in_batch(counts), False
