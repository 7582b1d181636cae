"""Runs a sharded model: each device runs the ordinary one, on its queries and its samples.

Where the samples are split, their `Blocks` name the mesh axes, so the methods' sums over classes
reach across the devices by themselves.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import pad_rows, round_up
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.methods.base import Method
from optlik_jax._src.runtime.model import (
    Axes,
    MeshLayout,
    Model,
    Preparation,
    Results,
    prepare_samples,
)
from optlik_jax._src.staging.axes import mesh_of
from optlik_jax._src.staging.programs import bounded_jit

Tree = TypeVar("Tree")
ModelT = TypeVar("ModelT", bound=Model)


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


def split_of(x: Array, is_traced: bool) -> PartitionSpec | None:
    """Returns how queries lie on a mesh, if that is known, and outside any `shard_map`.

    In a trace, queries that seem whole may be split by automatic axes, or by `vmap`.
    """
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    if not isinstance(sharding, NamedSharding) or jax.sharding.get_abstract_mesh().manual_axes:
        return None
    by_query = tuple(sharding.spec)[: x.ndim - 1]
    return PartitionSpec(*by_query) if any(by_query) or not is_traced else None


def on_each_shard(
    function: Callable[..., Results], model: Model, split: PartitionSpec, x: Array
) -> Results:
    """Has each device answer its own queries, with no exchange."""
    return jax.shard_map(
        lambda model, x: function(model, x, None),
        mesh=mesh_of(x),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(model, x)


def on_model_mesh(
    function: Callable[..., Results],
    model: Model,
    layout: MeshLayout,
    x: Float[Array, "*batch features"],
) -> Results:
    """Runs `function(model, x, None)` on each device of a sharded model."""
    rows = x.reshape(-1, x.shape[-1])
    num_rows = len(rows)
    padded_rows = round_up(max(num_rows, 1), count_shards(layout.mesh, layout.query_axes))
    rows = pad_rows(rows, padded_rows, "edge" if num_rows else "constant")
    # The results stay split when they can: uneven ones cannot, and each host needs them all.
    stay_split = padded_rows == num_rows and x.ndim == 2 and not layout.mesh.is_multi_process

    def on_device(model: Model, rows: Array) -> Results:
        results = function(model, rows, None)
        if stay_split or not layout.query_axes:
            return results
        return lax.all_gather(results, layout.query_axes, tiled=True)

    result_axes = layout.query_axes if stay_split else ()
    results = on_sample_shards(on_device, model, rows, layout.query_axes, result_axes)
    return jax.tree.map(
        lambda result: result[:num_rows].reshape((*x.shape[:-1], *result.shape[1:])), results
    )


def on_sample_shards(
    function: Callable[[ModelT, Tree], Results],
    model: ModelT,
    argument: Tree,
    argument_axes: Axes = (),
    result_axes: Axes = (),
) -> Results:
    """Calls a function on each device's part of a model, or on the model if it is not sharded."""
    if (layout := model.mesh_layout) is None:
        return function(model, argument)

    def on_device(model: ModelT, argument: Tree) -> Results:
        preparation = jax.tree.map(lambda array: array[0], model.preparation)
        return function(replace(model, preparation=preparation, mesh_layout=None), argument)

    model_specs = replace(
        _same_spec(model, ()),
        samples=_sample_specs(model.samples, layout.sample_axes),
        preparation=_same_spec(model.preparation, layout.sample_axes),
    )
    mesh = layout.mesh if mesh_of(argument).explicit_axes else with_auto_axes(layout.mesh)
    in_specs = (model_specs, _same_spec(argument, argument_axes))
    shardings = jax.tree.map(functools.partial(NamedSharding, mesh), in_specs)
    run = jax.shard_map(
        on_device, mesh=mesh, in_specs=in_specs, out_specs=split_over(result_axes), check_vma=False
    )
    return run(*jax.device_put((model, argument), shardings))


def _same_spec(tree: Tree, axes: Axes) -> Tree:
    return jax.tree.map(lambda _: split_over(axes), tree)


def _sample_specs(samples: Samples, axes: Axes) -> Samples:
    """Splits every array of the samples but their origin, which has no entry for each row."""
    specs = _same_spec(samples, axes)
    if specs.recentring is None:
        return specs
    return replace(specs, recentring=specs.recentring._replace(origin=PartitionSpec()))  # type: ignore[arg-type]
