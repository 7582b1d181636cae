"""Runs a sharded model: each device runs the ordinary one, on its queries and its samples.

Where the samples are split, their `Blocks` name the mesh axes, so the methods' sums over classes
reach across the devices by themselves.
"""

import functools
import math
from typing import TypeVar

import jax
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from optlik_jax._src.core.programs import bounded_jit
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import pad_rows, round_up
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.methods.base import Method
from optlik_jax._src.runtime.model import (
    Axes,
    MeshLayout,
    Model,
    Preparation,
    QueryFunction,
    Results,
    prepare_samples,
)

Tree = TypeVar("Tree")


def count_shards(mesh: Mesh, axes: Axes) -> int:
    """Returns the number of parts into which the axes split an array."""
    return math.prod(mesh.shape[axis] for axis in axes)


def split_over(axes: Axes) -> PartitionSpec:
    """Returns the spec that splits an array's first dimension, or with no axes replicates it."""
    return PartitionSpec(axes) if axes else PartitionSpec()


def with_auto_axes(mesh: Mesh) -> Mesh:
    """Returns the same devices with automatic axes. Explicit ones would need `jax.set_mesh`."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


@bounded_jit("layout")
def prepare_shards(method: Method, samples: Samples, layout: MeshLayout) -> Preparation:
    """Prepares each shard of the samples on its own device, and stacks the results."""

    def on_device(method: Method, samples: Samples) -> Preparation:
        return jax.tree.map(
            lambda array: array[None], prepare_samples(method, samples, reused=True)
        )

    return jax.shard_map(
        on_device,
        mesh=with_auto_axes(layout.mesh),
        in_specs=(PartitionSpec(), _sample_specs(samples, layout.sample_axes)),
        out_specs=split_over(layout.sample_axes),
        check_vma=False,
    )(method, samples)


@functools.lru_cache(maxsize=64)
def on_mesh(function: QueryFunction[Results]) -> QueryFunction[Results]:
    """Returns the form of a function that takes sharded models. It is cached, so `jit` knows it."""

    def sharded(model: Model, x: Float[Array, "*batch features"], wanted: Array | None) -> Results:
        if model.mesh_layout is None:
            return function(model, x, wanted)
        return _run_on_mesh(function, model, model.mesh_layout, x)

    return sharded


def _run_on_mesh(
    function: QueryFunction[Results],
    model: Model,
    layout: MeshLayout,
    x: Float[Array, "*batch features"],
) -> Results:
    mesh = layout.mesh if _uses_explicit_axes(x) else with_auto_axes(layout.mesh)
    rows = x.reshape(-1, x.shape[-1])
    num_rows = len(rows)
    padded_rows = round_up(max(num_rows, 1), count_shards(mesh, layout.query_axes))
    rows = pad_rows(rows, padded_rows, "edge" if num_rows else "constant")
    # The results stay split when they can: uneven ones cannot, and each host needs them all.
    stay_split = padded_rows == num_rows and x.ndim == 2 and not mesh.is_multi_process

    def on_device(model: Model, rows: Array) -> Results:
        preparation = jax.tree.map(lambda array: array[0], model.preparation)
        results = function(replace(model, preparation=preparation, mesh_layout=None), rows, None)
        if stay_split or not layout.query_axes:
            return results
        return lax.all_gather(results, layout.query_axes, tiled=True)

    model_specs = replace(
        _same_spec(model, ()),
        samples=_sample_specs(model.samples, layout.sample_axes),
        preparation=_same_spec(model.preparation, layout.sample_axes),
    )
    in_specs = (model_specs, split_over(layout.query_axes))
    out_specs = split_over(layout.query_axes if stay_split else ())
    inputs = jax.device_put(
        (model, rows), jax.tree.map(functools.partial(NamedSharding, mesh), in_specs)
    )
    run = jax.shard_map(
        on_device, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )
    return jax.tree.map(
        lambda result: result[:num_rows].reshape((*x.shape[:-1], *result.shape[1:])), run(*inputs)
    )


def _uses_explicit_axes(x: Array) -> bool:
    meshes = (jax.sharding.get_abstract_mesh(), jax.typeof(x).sharding.mesh)
    return any(mesh.explicit_axes for mesh in meshes)


def _same_spec(tree: Tree, axes: Axes) -> Tree:
    return jax.tree.map(lambda _: split_over(axes), tree)


def _sample_specs(samples: Samples, axes: Axes) -> Samples:
    """Splits every array of the samples but their origin, which has no entry for each row."""
    specs = _same_spec(samples, axes)
    if specs.recentring is None:
        return specs
    return replace(specs, recentring=specs.recentring._replace(origin=PartitionSpec()))  # type: ignore[arg-type]
