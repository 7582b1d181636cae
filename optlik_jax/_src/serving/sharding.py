"""Classifiers whose queries, samples or both are split over a mesh of devices."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import Blocks, arrange
from optlik_jax._src.core.numerics import jit
from optlik_jax._src.core.pytree import assemble, replace, static
from optlik_jax._src.data.resizing import map_rows, padded
from optlik_jax._src.data.samples import Samples, require_unsharded, unnamed
from optlik_jax._src.inference.classifier import (
    Classifier,
    PreparedClassifier,
    cached_form,
    call,
    check_classifier,
    logits_of,
    unprepared,
)
from optlik_jax._src.methods.base import Method
from optlik_jax._src.runtime import cache, calls
from optlik_jax._src.runtime.compiling import Effort, jitted
from optlik_jax._src.runtime.evaluation import preparation_of

AxisNames: TypeAlias = str | tuple[str, ...] | None
Axes: TypeAlias = tuple[str, ...]


class ShardedClassifier(Classifier):
    """What `shard` returns."""

    mesh: Mesh = static()
    query_axes: Axes = static()
    sample_axes: Axes = static()


class _PreparedShards(PreparedClassifier):
    """Its preparation has a leading axis, with an entry for each shard of the samples."""

    mesh: Mesh = static()
    query_axes: Axes = static()
    sample_axes: Axes = static()


@cached_form.register
def _prepared(clf: ShardedClassifier) -> _PreparedShards:
    samples, layout = unnamed(clf.samples), (_untyped(clf.mesh), clf.sample_axes)
    found = cache.cached(
        clf.method, clf.samples, lambda m: _prepare_shards(m, samples, *layout), layout
    )
    return assemble(_PreparedShards, **vars(clf) | {"samples": samples, "preparation": found})


@call.register
def _call(ready: _PreparedShards, function: calls.RowFunction, x: Any) -> Any:
    is_typed = jax.sharding.get_abstract_mesh().explicit_axes
    if isinstance(x, Array) or ready.mesh.is_multi_process or is_typed:
        return jitted(function, Effort.FULL)(ready, x, None)
    return calls.over_queries(function, ready, x)


@logits_of.register
def _logits(ready: _PreparedShards, x: Array, wanted: Array | None) -> Array:
    """Each device runs the ordinary classifier on its part."""
    rows, query_axes, sample_axes = x.reshape(-1, x.shape[-1]), ready.query_axes, ready.sample_axes
    count = len(rows)
    if count == 0:
        shape = (*x.shape[:-1], ready.samples.num_classes)
        return jnp.zeros(shape, jnp.result_type(x, ready.samples.points))
    mesh = ready.mesh if _typed_shardings_in_use(x) else _untyped(ready.mesh)
    padding = -count % count_shards(mesh, query_axes)
    # The results stay split when they can: uneven ones cannot, and each host needs them all.
    gather = bool(query_axes) and (padding or x.ndim != 2 or mesh.is_multi_process)

    def on_device(own: Any, rows: Array) -> Array:
        preparation = jax.tree.map(lambda array: array[0], own.preparation)
        logits = logits_of(replace(unprepared(own), preparation=preparation), rows, None)
        return lax.all_gather(logits, query_axes, tiled=True) if gather else logits

    if padding:
        rows = jnp.concatenate([rows, jnp.broadcast_to(rows[-1], (padding, rows.shape[1]))])
    by_leaf = replace(
        jax.tree.map(lambda _: split(()), ready),
        samples=_sample_specs(ready.samples, sample_axes),
        preparation=jax.tree.map(lambda _: split(sample_axes), ready.preparation),
    )
    specs, out_specs = (by_leaf, split(query_axes)), split(() if gather else query_axes)
    inputs = jax.device_put((ready, rows), jax.tree.map(lambda s: NamedSharding(mesh, s), specs))
    run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=out_specs, check_vma=False)
    return run(*inputs)[:count].reshape(*x.shape[:-1], -1)


def shard(
    clf: Classifier, mesh: Mesh, *, queries: AxisNames = None, samples: AxisNames = None
) -> Classifier:
    """Splits a classifier's work over a mesh. Sizes need not divide evenly.

    Split samples are never gathered. Under the Wasserstein method the devices exchange short lists
    of distances, or a few sums, so it stays exact and differentiable.

    Args:
        clf: a `Classifier`. With several processes, each passes the same one.
        mesh: a `jax.sharding.Mesh`.
        queries: the mesh axis, or axes, over which to split the queries.
        samples: the mesh axis, or axes, over which to split the samples.

    Returns:
        A classifier with the same `logits`, `predict_proba` and `predict`. Tune or save the
        original.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
        >>> print(ol.shard(clf, mesh, samples="devices").predict([0.2, 5.0]))
        [0 1]
    """
    check_classifier(clf)
    require_unsharded(clf.samples)
    query_axes, sample_axes = checked_axes(mesh, queries, samples)
    if not sample_axes:
        return place(clf, mesh, query_axes, ())
    num_rows, num_shards = len(clf.samples.points), count_shards(mesh, sample_axes)
    layout = NamedSharding(storage_mesh(mesh), split(sample_axes))
    rows = padded(clf.samples, num_rows + -num_rows % num_shards)
    rows = map_rows(lambda array: jax.device_put(array, layout), rows)
    return place(replace(clf, samples=rows), mesh, query_axes, sample_axes)


def place(clf: Classifier, mesh: Mesh, query_axes: Axes, sample_axes: Axes) -> ShardedClassifier:
    """Finishes a classifier whose rows, if they are to be split, already lie on their devices."""
    stored = storage_mesh(mesh)

    def replicate(tree: Any) -> Any:
        if mesh.is_multi_process and not checks.is_traced(tree):
            tree = jax.device_get(tree)
        return jax.device_put(tree, NamedSharding(stored, split(())))

    samples = clf.samples
    if sample_axes:
        if samples.recentring is not None:
            recentring = samples.recentring._replace(origin=replicate(samples.origin))
            samples = replace(samples, recentring=recentring)
        samples = replace(samples, blocks=_arrange_shards(samples, stored, sample_axes))
    else:
        samples = replicate(samples)
    return assemble(
        ShardedClassifier,
        method=replicate(clf.method),
        samples=samples,
        prior=replicate(clf.prior),
        temperature=replicate(clf.temperature),
        mesh=mesh,
        query_axes=query_axes,
        sample_axes=sample_axes,
    )


def checked_axes(mesh: Mesh, queries: AxisNames, samples: AxisNames) -> tuple[Axes, Axes]:
    """Gives the query axes and the sample axes as tuples of names in the mesh."""
    checks.require_instance(mesh, "mesh", Mesh, "jax.make_mesh((4,), ('devices',))")

    def as_axes(names: AxisNames, argument: str) -> Axes:
        axes = (
            () if names is None else tuple(names) if isinstance(names, list | tuple) else (names,)
        )
        for axis in axes:
            checks.require_option(axis, argument, mesh.axis_names)
        return axes

    query_axes, sample_axes = as_axes(queries, "queries"), as_axes(samples, "samples")
    if not query_axes + sample_axes:
        raise ValueError(f"Name an axis of the mesh, {mesh.axis_names}, in queries or samples.")
    if len(set(query_axes + sample_axes)) < len(query_axes + sample_axes):
        raise ValueError(
            f"queries={queries!r} and samples={samples!r} use a mesh axis twice. "
            "Use a mesh with an axis for each."
        )
    return query_axes, sample_axes


def count_shards(mesh: Mesh, axes: Axes) -> int:
    """The number of parts into which the axes split an array."""
    return math.prod(mesh.shape[axis] for axis in axes)


def split(axes: Axes) -> PartitionSpec:
    """Splits an array's first dimension over the axes, or replicates it if there are none."""
    return PartitionSpec(axes) if axes else PartitionSpec()


def storage_mesh(mesh: Mesh) -> Mesh:
    """The mesh on which to place a model's arrays."""
    return mesh if jax.sharding.get_abstract_mesh().explicit_axes else _untyped(mesh)


def _untyped(mesh: Mesh) -> Mesh:
    """The same devices with automatic axes. Under explicit ones, `grad` needs `jax.set_mesh`."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def _typed_shardings_in_use(x: Array) -> bool:
    meshes = jax.sharding.get_abstract_mesh(), jax.typeof(x).sharding.mesh
    return any(mesh.explicit_axes for mesh in meshes)


def _sample_specs(samples: Samples, axes: Axes) -> Samples:
    specs = jax.tree.map(lambda _: split(axes), samples)
    if specs.recentring is None:
        return specs
    return replace(specs, recentring=specs.recentring._replace(origin=split(())))


@jit("mesh", "axes")
def _arrange_shards(samples: Samples, mesh: Mesh, axes: Axes) -> Blocks:
    def on_device(labels: Array | None) -> Blocks:
        return replace(arrange(labels, samples.num_classes), axis=axes)

    return jax.shard_map(
        on_device, mesh=mesh, in_specs=split(axes), out_specs=split(axes), check_vma=False
    )(samples.labels)


@jit("mesh", "axes")
def _prepare_shards(method: Method, samples: Samples, mesh: Mesh, axes: Axes) -> Any:
    def on_device(method: Method, samples: Samples) -> Any:
        return jax.tree.map(lambda array: array[None], preparation_of(method, samples, reused=True))

    specs = split(()), _sample_specs(samples, axes)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=specs, out_specs=split(axes), check_vma=False
    )(method, samples)
