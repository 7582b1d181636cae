"""Keeps what plain calls have prepared, for as long as their samples live."""

import weakref
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import backend_of
from optlik_jax._src.data.resizing import to_standard_size, without_repeats
from optlik_jax._src.data.samples import Samples, require_original_labels, without_names
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import without_radius
from optlik_jax._src.runtime.compiling import effort_for
from optlik_jax._src.runtime.meshes import prepare_shards
from optlik_jax._src.runtime.model import MeshLayout, Model, Preparation, prepare_samples
from optlik_jax._src.runtime.programs import jitted

# The preparations that one `Samples` keeps, for different metrics or methods.
_MAX_ENTRIES = 3
# Preparing visits each number of the points about this often.
_VISITS = 4


class _Entry(NamedTuple):
    """Prepared samples, and the method's structure and leaves that they were prepared for."""

    key: Hashable
    leaves: list[Array]
    samples: Samples
    preparation: Preparation


# Entries last as long as their samples. Those are immutable, so an entry never goes out of date.
_ENTRIES: weakref.WeakKeyDictionary[Samples, tuple[_Entry, ...]] = weakref.WeakKeyDictionary()


def prepared_model(
    method: Method,
    samples: Samples,
    mesh_layout: MeshLayout | None = None,
    merge_repeats: bool = False,
) -> Model:
    """Returns a model that is prepared once. If anything is traced, that is left to each call.

    Args:
        method: the method, whose radius may be traced.
        samples: the samples. The model has their rows in order, perhaps followed by padding.
        mesh_layout: where the model is sharded, if it is.
        merge_repeats: whether the model has the distinct rows instead, in an order of their own.
            Weights then give the answers of copies to the last bit.
    """
    entry = _find_or_prepare(without_radius(method), samples, mesh_layout, merge_repeats)
    if entry is None:
        require_original_labels(samples)
        return Model(method, without_names(samples), None, mesh_layout)
    return Model(method, entry.samples, entry.preparation, mesh_layout)


def _find_or_prepare(
    method: Method, samples: Samples, mesh_layout: MeshLayout | None, merge_repeats: bool
) -> _Entry | None:
    leaves, structure = jax.tree.flatten(method)
    if not is_immutable(leaves) or not is_outside_meshes():
        return None
    key = (structure, mesh_layout, merge_repeats, checks.working_dtype(float))
    entries = _ENTRIES.get(samples, ())
    for entry in entries:
        if entry.key == key and all(map(_are_equal, entry.leaves, leaves)):
            return entry

    if not is_immutable(samples):
        return None
    require_original_labels(samples)
    # The call may lie inside someone's trace, which must not capture this work.
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        rows = without_names(without_repeats(samples) if merge_repeats else samples)
        entry = _Entry(key, leaves, *_prepare(method, rows, mesh_layout))
    if not is_immutable(entry.preparation):  # A metric's function closed over a tracer.
        return None
    _ENTRIES[samples] = (entry, *entries[: _MAX_ENTRIES - 1])
    return entry


def _prepare(
    method: Method, samples: Samples, mesh_layout: MeshLayout | None
) -> tuple[Samples, Preparation]:
    if mesh_layout is not None:
        return samples, prepare_shards(method, samples, mesh_layout)
    # Samples that someone has placed stay as they are, and checkpoints hold those shapes.
    is_placed = samples.points.committed or len(samples.points.sharding.device_set) > 1
    if not is_placed:
        samples = to_standard_size(samples)
    effort = effort_for(Model(method, samples), _VISITS * samples.points.size)
    prepare = jitted(prepare_samples, effort, reused=True, backend=backend_of(samples.points))
    return samples, prepare(method, samples)


def is_outside_meshes() -> bool:
    """Returns whether no mesh is set. Under one, arrays have other types than those kept here."""
    return jax.sharding.get_abstract_mesh().empty


def is_immutable(tree: PyTree) -> bool:
    """Returns whether every leaf is a concrete JAX array. NumPy's can be changed in place."""
    leaves = jax.tree.leaves(tree)
    return all(isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _are_equal(a: Array, b: Array) -> bool:
    if a is b:
        return True
    if a.is_deleted() or checks.is_traced((a, b)) or a.shape != b.shape or a.dtype != b.dtype:
        return False
    return np.array_equal(jax.device_get(a), jax.device_get(b))
