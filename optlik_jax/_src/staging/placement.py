"""Keeps new arrays on the device of those that they came from."""

import contextlib
from typing import TypeGuard, TypeVar

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, Sharding

from optlik_jax._src.staging.backend import default_device

Tree = TypeVar("Tree")


def placed_like(reference: object, tree: Tree) -> Tree:
    """Puts arrays where a concrete one lies: on its device, or on each of those that hold it."""
    if not _is_placed(reference):
        return tree
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree, _whole_sharding(reference))


def on_device_of(reference: object) -> contextlib.AbstractContextManager[None]:
    """Makes an array's device the default, so that work which starts from NumPy runs there."""
    if not _is_placed(reference) or len(reference.devices()) > 1:
        return contextlib.nullcontext()
    return jax.default_device(next(iter(reference.devices())))


def _is_placed(array: object) -> TypeGuard[Array]:
    """Returns whether an array lies whole, and somewhere else than new arrays go."""
    if not isinstance(array, Array) or isinstance(array, jax.core.Tracer):
        return False
    if not (array.is_fully_addressable and array.is_fully_replicated):
        return False
    return array.devices() != {default_device()}


def _whole_sharding(array: Array) -> Sharding:
    """Returns a sharding for arrays of any rank, on the same devices."""
    if isinstance(array.sharding, NamedSharding):
        return NamedSharding(array.sharding.mesh, PartitionSpec())
    return array.sharding
