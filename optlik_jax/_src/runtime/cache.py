"""The library's one cache of results: plain calls prepare their samples only once."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from optlik_jax._src.core import backend, checks
from optlik_jax._src.data.resizing import to_standard_size
from optlik_jax._src.data.samples import Samples, unnamed
from optlik_jax._src.methods.base import Method
from optlik_jax._src.runtime.compiling import effort_for, jitted
from optlik_jax._src.runtime.evaluation import Likelihood, preparation_of

# An entry lasts as long as its samples. They are immutable, so it never goes out of date.
_ENTRIES: weakref.WeakKeyDictionary[Samples, tuple[Any, ...]] = weakref.WeakKeyDictionary()
# Preparations that one `Samples` keeps, for different metrics or methods.
_MOST_ENTRIES = 3


def prepared_likelihood(method: Method, samples: Samples) -> Likelihood:
    """It has the rows in their order, perhaps padded. What is traced is left to the call."""

    def make(method: Method) -> Any:
        own = unnamed(samples)
        is_placed = len(own.points.sharding.device_set) > 1 or own.points.committed
        own = own if is_placed else to_standard_size(own)
        effort = effort_for(Likelihood(method, own), 4 * own.points.size)
        run = jitted(preparation_of, effort, "reused", "backend")
        return own, run(method, own, True, backend.holding(own.points))

    return Likelihood(method, *cached(method, samples, make) or (unnamed(samples),))


def cached(
    method: Method, samples: Samples, make: Callable[[Method], Any], layout: Any = None
) -> Any:
    """`make(method.without_radius())` for each `layout`, or None if anything could yet change."""
    method = method.without_radius()
    leaves, structure = jax.tree.flatten(method)
    if not _are_fixed(leaves) or not jax.sharding.get_abstract_mesh().empty:
        return None
    key, entries = (structure, layout, checks.float_dtype(float)), _ENTRIES.get(samples, ())
    for known_key, known_leaves, value in entries:
        if known_key == key and all(map(_are_equal, known_leaves, leaves)):
            return value
    if not _are_fixed(jax.tree.leaves(samples)):
        return None
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        value = make(method)
    if not _are_fixed(jax.tree.leaves(value)):  # A metric's function closed over a tracer.
        return None
    _ENTRIES[samples] = ((key, leaves, value), *entries[: _MOST_ENTRIES - 1])
    return value


def _are_fixed(leaves: list[Any]) -> bool:
    return all(isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _are_equal(a: Array, b: Array) -> bool:
    if a is b:
        return True
    if a.is_deleted() or checks.is_traced((a, b)) or (a.shape, a.dtype) != (b.shape, b.dtype):
        return False
    return np.array_equal(*jax.device_get((a, b)))
