"""Keeps what plain calls have prepared, for as long as their samples live.

Such a model gets empty classes up to a standard number, so that models of nearby sizes share their
compiled programs. Those have a likelihood and a prior of 0, so they change no answer.
"""

import operator
import weakref
from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.data.resizing import standard_size
from optlik_jax._src.data.samples import Samples, require_original_labels, without_names
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import (
    has_radius_per_class,
    radius_of,
    with_radius,
    with_radius_of,
    without_radius,
)
from optlik_jax._src.runtime import preparing
from optlik_jax._src.runtime.compiling import effort_for
from optlik_jax._src.runtime.model import Model
from optlik_jax._src.staging.programs import Effort, FlatArguments

# The preparations that one `Samples` keeps, for different metrics or methods.
_MAX_ENTRIES = 3
# With more classes, cutting spare ones from each result would cost more than a program saves.
_MAX_PADDED_CLASSES = 4096


class Ready:
    """A model as compiled calls take it. Flattening it again would take longer than one query."""

    def __init__(self, model: Model) -> None:
        self.model = replace(model, samples=without_names(model.samples))
        self._arguments = FlatArguments(self.model)
        self.is_traced = checks.has_tracer(self._arguments.leaves)
        is_served = model.preparation is not None and not self.is_traced
        self._effort = effort_for(model) if is_served else Effort.FULL

    def bind(
        self, function: Callable[..., PyTree], /, **statics: Hashable
    ) -> Callable[..., PyTree]:
        """Returns the jitted function, with the model as its first argument."""
        return self._arguments.bind(function, self._effort, statics)


class _Entry(NamedTuple):
    """A prepared model, the parts of the last one that it stood for, and the width of floats."""

    ready: Ready
    parts: tuple[object, ...]
    is_x64: bool


# Entries last as long as their samples. Those are immutable, so an entry never goes out of date.
_CACHE: weakref.WeakKeyDictionary[Samples, list[_Entry]] = weakref.WeakKeyDictionary()


def ready(model: Model) -> Ready:
    """Returns a model that is prepared once. If that cannot be kept, it is left to each call."""
    is_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    is_outside_meshes = preparing.is_outside_meshes()
    entries = _CACHE.get(model.samples, []) if is_outside_meshes else []
    parts = (model.preparation, model.mesh_layout, model.method, model.prior, model.temperature)
    for entry in entries:
        if entry.is_x64 == is_x64 and all(map(operator.is_, entry.parts, parts)):
            return entry.ready

    # Another radius, prior or temperature needs no other preparation.
    twin = next((e for e in entries if e.is_x64 == is_x64 and _prepare_alike(e, model)), None)
    if model.preparation is not None:
        frozen = _frozen(model)
    elif twin is not None:
        frozen = twin.ready.model
    elif preparing.can_be_kept(model):
        frozen = preparing.prepared(_bare_with_spare_classes(model))
    else:
        require_original_labels(model.samples)
        return Ready(model)

    def keep(entry: _Entry) -> None:
        _CACHE[model.samples] = [entry, *(e for e in entries if e is not twin)][:_MAX_ENTRIES]

    result = Ready(_with_parameters_of(model, frozen))
    if is_outside_meshes and preparing.is_immutable((parts[2:], result.model)):
        keep(_Entry(result, parts, is_x64))
    elif twin is None and model.preparation is None and preparing.is_immutable(frozen):
        # A parameter is traced, or can change in place, so only the preparation is kept.
        keep(_Entry(Ready(frozen), (*parts[:2], frozen.method, None, None), is_x64))
    return result


def _prepare_alike(entry: _Entry, model: Model) -> bool:
    """Returns whether an entry was prepared for this model, but for its radius and its prior."""
    preparation, mesh_layout, *_ = entry.parts
    if preparation is not model.preparation or mesh_layout != model.mesh_layout:
        return False
    old_leaves, old_structure = jax.tree.flatten(without_radius(entry.ready.model.method))
    leaves, structure = jax.tree.flatten(without_radius(model.method))
    return old_structure == structure and all(map(_are_equal, old_leaves, leaves))  # type: ignore[operator]


def _are_equal(old: Array, new: Array) -> bool:
    if old is new:
        return True
    if not preparing.is_immutable(new) or old.is_deleted() or checks.is_traced((old, new)):
        return False
    return old.dtype == new.dtype and np.array_equal(jax.device_get(old), jax.device_get(new))


def _bare_with_spare_classes(model: Model) -> Model:
    """Returns what a preparation depends on, with empty classes after the others."""
    samples = model.samples
    is_few = samples.num_classes <= _MAX_PADDED_CLASSES
    if samples.blocks is not None and is_few and preparing.is_padded(model):
        num_classes = standard_size(samples.num_classes, minimum=1)
        blocks = replace(samples.blocks, num_classes=num_classes)
        samples = replace(samples, blocks=blocks, num_classes=num_classes)
    return Model(without_radius(model.method), samples, mesh_layout=model.mesh_layout)


def _with_parameters_of(model: Model, frozen: Model) -> Model:
    """Gives a prepared model the radius, the prior and the temperature of another."""

    def padded(values: Float[AnyArray, " _"], mode: Literal["edge", "constant"]) -> AnyArray:
        num_classes = frozen.samples.num_classes
        if len(values) == num_classes or checks.is_traced(values):
            return pad_rows(values, num_classes, mode)
        with jax.transfer_guard("allow"):  # In NumPy, a new length compiles nothing.
            return checks.to_device(pad_rows(jax.device_get(values), num_classes, mode))

    method: Method = with_radius_of(model.method, frozen.method)
    if has_radius_per_class(method):
        method = with_radius(method, padded(radius_of(method), "edge"))
    prior = None if model.prior is None else padded(model.prior, "constant")
    return replace(
        model, method=method, samples=frozen.samples, preparation=frozen.preparation, prior=prior
    )


def _frozen(model: Model) -> Model:
    """Stops the gradients of everything that the preparation depends on."""

    def stop(leaf: Array) -> Array:
        # On a concrete array, `stop_gradient` would cost a dispatch.
        return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(stop, Model(without_radius(model.method), model.samples, model.preparation))
