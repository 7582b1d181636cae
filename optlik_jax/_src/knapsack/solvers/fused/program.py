"""What differs between Mosaic GPU and Pallas' interpreter: how a kernel starts, and how it loads.

Every vector in a kernel has one *lane* for each of the program's queries, and a lane stays in one
thread. Whatever belongs to a row is a scalar, which all the lanes share.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.typing import ArrayLike
from jaxtyping import Bool, Int, PyTree, Shaped

from optlik_jax._src.knapsack.solvers.fused.plan import THREADS, Plan

# An array in a device's memory, as a kernel sees it. Pallas has no public type for it.
Ref: TypeAlias = Any
T = TypeVar("T")
Scalar: TypeAlias = Int[Array, ""] | int


@dataclasses.dataclass(frozen=True)
class Program:
    """One run of a kernel: some queries, against a class or a piece of one.

    Attributes:
        plan: the sizes.
        task: the number of the class or of the piece.
        queries: the slice of its queries, along the last axis of an array.
    """

    plan: Plan
    task: Int[Array, ""]
    queries: pl.Slice | slice

    def load(self, ref: Ref, *index: Scalar) -> Shaped[Array, " lanes"]:
        """Reads this program's queries from `ref[index]`."""
        if self.plan.is_interpreted:
            return ref[(*index, self.queries)]
        return _mosaic().load(
            ref.at[(*index, self.queries)], layout=self._layout(), optimized=False
        )

    def store(self, ref: Ref, *index: Scalar, value: Shaped[Array, " lanes"]) -> None:
        """Writes this program's queries to `ref[index]`."""
        ref[(*index, self.queries)] = value

    def full(self, value: ArrayLike, dtype: type = jnp.float32) -> Array:
        """Gives every lane one value, in the layout that a loop's carry has to keep."""
        vector = jnp.full(self.plan.lanes, value, dtype)
        return vector if self.plan.is_interpreted else _mosaic().layout_cast(vector, self._layout())

    def _layout(self) -> object:
        lanes = self.plan.lanes
        return _mosaic().Layout.WG_STRIDED((lanes,), vec_size=lanes // THREADS)


def launch(
    name: str,
    kernel: Callable[[Program, PyTree, PyTree], None],
    plan: Plan,
    num_tasks: int,
    inputs: PyTree,
    outputs: PyTree,
) -> PyTree:
    """Runs `kernel(program, inputs, outputs)` for each task and each group of queries.

    The outputs are given as shapes, whose last axis holds a whole number of programs' queries.
    """
    arrays, input_structure = jax.tree.flatten(inputs)
    shapes, output_structure = jax.tree.flatten(outputs)
    num_groups = shapes[0].shape[-1] // plan.lanes
    # Only the first axis of a GPU's grid is long enough for the classes.
    grid = (num_tasks * num_groups,)

    def body(*refs: Ref) -> None:
        index = pl.program_id(0) if plan.is_interpreted else lax.axis_index("program")
        # Programs that run together then read the same rows, which stay in the cache.
        task = lax.div(index, jnp.int32(num_groups))
        queries = pl.ds((index - task * num_groups) * plan.lanes, plan.lanes)
        kernel(
            Program(plan, task, queries),
            jax.tree.unflatten(input_structure, refs[: len(arrays)]),
            jax.tree.unflatten(output_structure, refs[len(arrays) :]),
        )

    body.__name__ = f"optlik_fused_{name}"
    with jax.enable_x64(False):  # Python's numbers in a kernel have to be 32 bits wide.
        if plan.is_interpreted:
            call = pl.pallas_call(body, shapes, grid=grid, interpret=True, name=body.__name__)
        else:
            call = _mosaic().kernel(body, out_type=shapes, grid=grid, grid_names=("program",))
        return jax.tree.unflatten(output_structure, call(*arrays))


def where(condition: Bool[Array, "*lanes"], if_true: T, if_false: PyTree) -> T:
    """Is `jnp.where` on pytrees. Mosaic broadcasts no scalar condition by itself."""

    def select(a: ArrayLike, b: ArrayLike) -> Array:
        shape = jnp.broadcast_shapes(*map(jnp.shape, (condition, a, b)))
        dtype = jnp.result_type(a, b)
        cases = (jnp.broadcast_to(jnp.asarray(case, dtype), shape) for case in (a, b))
        return lax.select(jnp.broadcast_to(condition, shape), *cases)

    return jax.tree.map(select, if_true, if_false)


def in_any_lane(mask: Bool[Array, " lanes"]) -> Bool[Array, ""]:
    """Returns whether a mask holds anywhere. It is the only step in which threads communicate."""
    return jnp.where(mask, jnp.float32(1), jnp.float32(0)).max() > 0


def _mosaic() -> ModuleType:
    from jax.experimental.pallas import mosaic_gpu  # Slow to import, and absent on some platforms.

    return mosaic_gpu
