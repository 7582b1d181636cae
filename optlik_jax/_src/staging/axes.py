"""Runs the library's programs on a user's mesh, whose axes may be explicit or automatic.

Few of the operations here have a rule for explicit axes, so a program leaves those to the compiler.
But the compiler cannot split a kernel or a loop over tiles, so solvers split their own work.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, ParamSpec, TypeVar

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import PyTree

P = ParamSpec("P")
T = TypeVar("T")


def automatic_axes(
    split_like: Callable[..., Array] | None = None,
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Returns a decorator that makes explicit axes automatic while a function of arrays runs.

    Args:
        split_like: takes the function's arguments, and returns an array that is split as the first
            axes of each result should be. The default leaves the results whole.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            leaves, structure = jax.tree.flatten((args, kwargs))
            arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}
            mesh = mesh_of(arrays)
            if not (arrays and mesh.explicit_axes):
                return function(*args, **kwargs)

            def of_arrays(arrays: dict[int, Array]) -> T:
                args, kwargs = jax.tree.unflatten(
                    structure, [arrays.get(*item) for item in enumerate(leaves)]
                )
                return function(*args, **kwargs)

            with jax.sharding.use_abstract_mesh(mesh):
                like = None if split_like is None else split_like(*args, **kwargs)
                spec = PartitionSpec() if like is None else jax.typeof(like).sharding.spec
                run = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=spec)
                return run(arrays)

        return call

    return decorate


def mesh_of(tree: PyTree) -> AbstractMesh:
    """Returns the mesh that is set, or else that of some array. It is empty if there is none."""
    mesh = jax.sharding.get_abstract_mesh()
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((other for other in meshes if not other.empty), mesh) if mesh.empty else mesh


class Items(NamedTuple):
    """Which arrays of an operation have independent items, such as queries, on their first axis.

    Any other operand is shared by the items, and any other result is a sum over them.
    """

    operands: Sequence[bool]
    results: Sequence[bool]


def split_among_devices(
    function: Callable[[Sequence[Array]], Sequence[Array]],
    arrays: Sequence[Array],
    items: Items,
    mesh: AbstractMesh,
) -> Sequence[Array]:
    """Has each device of a mesh with automatic axes apply a function to its share of the items.

    Types do not say how such axes split an array. Where they split the items, this moves nothing.
    """
    axes = mesh.auto_axes if mesh.auto_axes == mesh.axis_names else ()
    num_items = arrays[list(items.operands).index(True)].shape[0]
    while axes and not _divides(math.prod(mesh.shape[axis] for axis in axes), num_items):
        axes = axes[:-1]
    if math.prod(mesh.shape[axis] for axis in axes) == 1:
        return function(arrays)

    def on_device(*arrays: Array) -> list[Array]:
        pairs = zip(function(arrays), items.results, strict=True)
        return [result if has_items else lax.psum(result, axes) for result, has_items in pairs]

    def specs(have_items: Sequence[bool]) -> list[PartitionSpec]:
        return [PartitionSpec(axes) if has_items else PartitionSpec() for has_items in have_items]

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(
            on_device,
            in_specs=tuple(specs(items.operands)),
            out_specs=specs(items.results),
            check_vma=False,
        )(*arrays)


def _divides(num_devices: int, num_items: int) -> bool:
    return not jax.export.is_symbolic_dim(num_items) and num_items % num_devices == 0
