"""Keeps types consistent when the library runs inside someone's `shard_map`.

There, an array's type says over which mesh axes its value varies. A loop's carry must keep one
type, and a primitive's operands must share one.
"""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import AbstractValue, ShapedArray

T = TypeVar("T")


def vary_together(tree: T) -> T:
    """Makes every leaf vary over each mesh axis that any of them does."""
    leaves = jax.tree.leaves(tree)
    axes = frozenset[str]().union(*(_varying_axes(jax.typeof(leaf)) for leaf in leaves))
    if not axes:
        return tree

    def vary(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying_axes(jax.typeof(leaf))))
        if not missing:
            return leaf
        if hasattr(jax.lax, "pcast"):  # It replaces `pvary` in newer JAX.
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(vary, tree)


def zeros_varying_like(*arrays: Array, shape: tuple[int, ...]) -> Array:
    """Returns zeros for a loop's carry, in the first array's dtype, that vary as the arrays do."""
    scalars = [jnp.zeros_like(array, arrays[0].dtype, shape=()) for array in arrays]
    return jnp.broadcast_to(functools.reduce(jnp.add, scalars), shape)


def without_varying_axes(aval: AbstractValue) -> AbstractValue:
    """Returns the type that an array has for code that runs on one device's part of it."""
    field = "manual_axis_type" if hasattr(aval, "manual_axis_type") else "vma"
    unvarying = getattr(ShapedArray((), jnp.float32), field)
    return aval.update(**{field: unvarying})


def _varying_axes(aval: object) -> frozenset[str]:
    if hasattr(aval, "manual_axis_type"):  # It replaces `vma` in newer JAX.
        return aval.manual_axis_type.varying
    return getattr(aval, "vma", frozenset())
