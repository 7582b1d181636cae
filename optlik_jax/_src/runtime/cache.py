"""Keeps what plain calls have prepared, for as long as their samples live."""

import weakref
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.data.resizing import without_repeats
from optlik_jax._src.data.samples import Samples, require_original_labels, without_names
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import (
    has_radius_per_class,
    radius_of,
    with_radius,
    without_radius,
)
from optlik_jax._src.runtime.model import MeshLayout, Model, Preparation
from optlik_jax._src.runtime.preparing import is_immutable, is_outside_meshes, prepare_concrete
from optlik_jax._src.runtime.spare_classes import count_with_spare, pad_classes

# The preparations that one `Samples` keeps, for different metrics or methods.
_MAX_ENTRIES = 3


class _Variant(NamedTuple):
    """The choices of `prepared_model` on which a preparation depends."""

    mesh_layout: MeshLayout | None
    merge_repeats: bool
    num_classes: int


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
    *,
    merge_repeats: bool = False,
    spare_classes: bool = False,
) -> Model:
    """Returns a model that is prepared once. If anything is traced, that is left to each call.

    Args:
        method: the method, whose radius may be traced.
        samples: the samples. The model has their rows in order, perhaps followed by padding.
        mesh_layout: where the model is sharded, if it is.
        merge_repeats: whether the model has the distinct rows instead, in an order of their own.
            Weights then give the answers of copies to the last bit.
        spare_classes: whether it may have more classes, which are empty. The radius is then not
            traced. See `spare_classes.py`.
    """
    num_classes = samples.num_classes
    if spare_classes and mesh_layout is None:
        num_classes = count_with_spare(samples)
    variant = _Variant(mesh_layout, merge_repeats, num_classes)
    entry = _find_or_prepare(without_radius(method), samples, variant)
    if entry is None:
        require_original_labels(samples)
        return Model(method, without_names(samples), None, mesh_layout)

    if has_radius_per_class(method):
        radius = pad_classes(radius_of(method), entry.samples.num_classes, "edge")
        method = with_radius(method, radius)
    return Model(method, entry.samples, entry.preparation, mesh_layout)


def _find_or_prepare(method: Method, samples: Samples, variant: _Variant) -> _Entry | None:
    leaves, structure = jax.tree.flatten(method)
    if not is_immutable(leaves) or not is_outside_meshes():
        return None
    key = (structure, variant, checks.working_dtype(float))
    entries = _ENTRIES.get(samples, ())
    for entry in entries:
        if entry.key == key and all(map(_are_equal, entry.leaves, leaves)):
            return entry

    if not is_immutable(samples):
        return None
    require_original_labels(samples)
    with jax.transfer_guard("allow"):
        rows = without_names(without_repeats(samples) if variant.merge_repeats else samples)
    prepared = prepare_concrete(method, rows, variant.mesh_layout, variant.num_classes)
    entry = _Entry(key, leaves, *prepared)
    if not is_immutable(entry.preparation):  # A metric's function closed over a tracer.
        return None
    _ENTRIES[samples] = (entry, *entries[: _MAX_ENTRIES - 1])
    return entry


def _are_equal(a: Array, b: Array) -> bool:
    if a is b:
        return True
    if a.is_deleted() or checks.is_traced((a, b)) or a.shape != b.shape or a.dtype != b.dtype:
        return False
    return np.array_equal(jax.device_get(a), jax.device_get(b))
