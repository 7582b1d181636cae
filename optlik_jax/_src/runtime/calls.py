"""The way of a query that has been read: from a model and rows to the results."""

import functools
import math

import jax
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import Bool, Float, PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.runtime import batches, cache, meshes
from optlik_jax._src.runtime.cache import Ready
from optlik_jax._src.runtime.compiling import hidden_from_constant_folding
from optlik_jax._src.runtime.model import (
    Model,
    QueryFunction,
    Results,
    on_usable_rows,
    prepare_samples,
)
from optlik_jax._src.runtime.narrowing import Question, on_present_classes
from optlik_jax._src.staging.axes import automatic_axes, mesh_of
from optlik_jax._src.staging.backend import is_on_accelerator
from optlik_jax._src.staging.programs import Effort, cheap_jit, jitted
from optlik_jax._src.staging.varying import vary_together

# A larger result is written in place by a program of its own, since joining batches would copy it.
_MAX_JOINED_NUMBERS = 2**24


def answer(
    question: Question, model: Model, x: Float[AnyArray, "*batch features"], reuse: bool = True
) -> PyTree:
    """Answers a question for queries of any shape, in few programs.

    Args:
        question: what to compute.
        model: plain or prepared.
        x: the queries.
        reuse: whether to prepare the samples for later calls too.
    """
    ready = cache.ready(model) if reuse else Ready(model)
    num_queries = math.prod(x.shape[:-1])
    if not _may_be_padded(ready, x):
        results = _as_they_are(question, ready.model, x)
    elif not question.num_best and num_queries * model.samples.num_classes > _MAX_JOINED_NUMBERS:
        has_spare_classes = ready.model.samples.num_classes > model.samples.num_classes
        return _as_they_are(question, (Ready(model) if has_spare_classes else ready).model, x)
    else:
        size = batches.size_for(num_queries, ready.model.samples)
        results = batches.in_batches(ready.bind(program, question=question), x, size)
    if question.num_best:
        return results
    return without_spare_classes(results, x.ndim - 1, model, ready.model)


def program(
    model: Model,
    x: Float[Array, "*batch features"],
    wanted: Bool[Array, " queries"] | None,
    question: Question,
    split: PartitionSpec | None = None,
) -> PyTree:
    """What is compiled. Only the `wanted` rows need answers, and the queries may be `split`."""

    def on_device(model: Model, x: Array, wanted: Array | None) -> PyTree:
        def run(function: QueryFunction[Results], model: Model) -> Results:
            on_rows = functools.partial(
                on_usable_rows, function, takes_empty_rows=question.takes_empty_rows
            )
            if wanted is not None or not batches.needs_a_loop(x, model.samples):
                return on_rows(model, x, wanted)
            if model.preparation is None:
                preparation = prepare_samples(model.method, model.samples, True)
                model = replace(model, preparation=preparation)
            return batches.in_a_loop(functools.partial(on_rows, model), x, model.samples)

        return on_present_classes(run, question, model)

    @automatic_axes(lambda x, *_: x.sum(-1))
    def on_any_mesh(x: Array, model: Model, wanted: Array | None) -> PyTree:
        if split is None:
            return on_device(model, x, wanted)
        return meshes.on_each_shard(on_device, model, split, x)

    if model.mesh_layout is not None:
        return meshes.on_model_mesh(on_device, model, model.mesh_layout, x)
    return on_any_mesh(x, model, wanted)


def without_spare_classes(results: Results, axis: int, model: Model, padded: Model) -> Results:
    """Cuts the results that have the classes on this axis, which follows those of the queries."""
    num_classes = model.samples.num_classes
    if padded.samples.num_classes == num_classes:
        return results

    def cut(result: Array) -> Array:
        if result.ndim == axis:
            return result
        if checks.is_traced(result) or is_on_accelerator(result) or len(result.devices()) > 1:
            return _cut_on_device(result, axis, num_classes)
        index = (*[slice(None)] * axis, slice(num_classes))
        sharding = result.sharding if result.committed else None
        return jax.device_put(jax.device_get(result)[index], sharding)

    return jax.tree.map(cut, results)


@cheap_jit("axis", "num_classes")
def _cut_on_device(result: Array, axis: int, num_classes: int) -> Array:
    return lax.slice_in_dim(result, 0, num_classes, axis=axis)


def _may_be_padded(ready: Ready, x: AnyArray) -> bool:
    """Returns whether the queries are concrete, and whole on the host or on one device."""
    if ready.is_traced or isinstance(x, jax.core.Tracer) or x.size == 0:
        return False
    if (layout := ready.model.mesh_layout) is not None:
        is_explicit = bool(jax.sharding.get_abstract_mesh().explicit_axes)
        return not (isinstance(x, Array) or layout.mesh.is_multi_process or is_explicit)
    is_spread = isinstance(x, Array) and (len(x.devices()) > 1 or mesh_of(x).explicit_axes)
    return not (is_spread or jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def _as_they_are(question: Question, model: Model, x: AnyArray) -> PyTree:
    """Runs one program on queries of their own shape."""
    is_traced = checks.has_tracer((model, x))
    split = meshes.split_of(x, is_traced) if isinstance(x, Array) else None
    if is_traced and model.mesh_layout is None:
        model, x = vary_together(hidden_from_constant_folding((model, x)))
    return jitted(program, Effort.FULL, question=question, split=split)(model, x, None)
