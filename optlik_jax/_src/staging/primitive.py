"""Operations whose implementation is chosen, and only then traced, when a program is lowered.

While JAX traces a function, nobody knows which device it will run on. JAX's own switch,
`lax.platform_dependent`, traces, differentiates and batches every branch, and the C++ kernel has no
rules for that. So one JAX primitive carries an `Operation`, which brings its own rules and is run
for the actual back end:

    def run(backend, arrays):
        return [on_cpu(*arrays) if backend.is_cpu else elsewhere(*arrays)]

    (y,) = Operation(name="double", run=run, results=shapes_of([x]))([x])
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.staging.axes import Items, mesh_of, split_among_devices
from optlik_jax._src.staging.backend import PORTABLE, Backend, register_lowering
from optlik_jax._src.staging.varying import vary_together, without_varying_axes

Arrays: TypeAlias = Sequence[Array]
# None stands for a tangent that is zero, or for the unknown input of a transposed map.
OptionalArrays: TypeAlias = Sequence[Array | None]
# For each array, 0 if `vmap` maps over its first axis, or None if the whole batch shares it.
MappedAxes: TypeAlias = Sequence[int | None]
# Takes a back end, arrays that are held fixed, and the arrays in which the map is linear.
LinearMap: TypeAlias = Callable[[Backend, Arrays, Arrays], Arrays]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Operation:
    """A function from one flat list of arrays to another, with its rules for JAX's transformations.

    Attributes:
        name: what a printed program calls it.
        run: computes the results for a back end.
        results: their shapes and dtypes.
        jvp: takes the arrays and their tangents, and returns the results and theirs. The default
            differentiates `run` for the portable back end.
        transpose: for an operation that is linear in its last arrays. It takes all the arrays and
            the results' cotangents, and returns the cotangents of those last arrays.
        batching_rule: takes the arrays and their mapped axes, and returns the batched results. If
            it is absent or returns None, every rule is wrapped in `jax.vmap`.
        items: what the devices of a mesh may share out, if anything. `run` then takes any number.
    """

    name: str
    run: Callable[[Backend, Arrays], Arrays]
    results: Sequence[jax.ShapeDtypeStruct]
    jvp: Callable[[Arrays, OptionalArrays], tuple[Arrays, OptionalArrays]] | None = None
    transpose: Callable[[OptionalArrays, Arrays], Arrays] | None = None
    batching_rule: Callable[[Arrays, MappedAxes], Arrays | None] | None = None
    items: Items | None = None

    def __repr__(self) -> str:
        return self.name

    def __call__(self, arrays: Arrays) -> Arrays:
        return _primitive.bind(*vary_together(list(arrays)), operation=self)


def shapes_of(arrays: Arrays) -> list[jax.ShapeDtypeStruct]:
    """Returns the shapes and dtypes of arrays."""
    return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]


def apply_linear_map(
    name: str,
    forward: LinearMap,
    backward: LinearMap,
    fixed: Arrays,
    inputs: Arrays,
    results: Sequence[jax.ShapeDtypeStruct],
    items: Items | None = None,
) -> Arrays:
    """Computes `forward(backend, fixed, inputs)`, a linear map whose transpose is `backward`."""
    num_fixed = len(fixed)
    input_shapes = shapes_of(inputs)

    def run(backend: Backend, arrays: Arrays) -> Arrays:
        return forward(backend, arrays[:num_fixed], arrays[num_fixed:])

    def transpose(arrays: OptionalArrays, cotangents: Arrays) -> Arrays:
        # JAX knows the fixed arrays here, so none of them is None.
        fixed = [array for array in arrays[:num_fixed] if array is not None]
        swapped = items and Items(
            operands=[*items.operands[:num_fixed], *items.results],
            results=items.operands[num_fixed:],
        )
        return apply_linear_map(name, backward, forward, fixed, cotangents, input_shapes, swapped)

    operation = Operation(name=name, run=run, results=results, transpose=transpose, items=items)
    return operation([*fixed, *inputs])


def refuse_float64_on_tpu(x: Array) -> Array:
    """Returns `x`, so that lowering it for a TPU is a clear error if it is float64.

    Lowering any `Operation` makes that check, so such an array passes through the identity.
    """
    if x.dtype != jnp.float64:
        return x

    def identity(backend: Backend, fixed: Arrays, arrays: Arrays) -> Arrays:
        return list(arrays)

    return apply_linear_map("float64", identity, identity, [], [x], shapes_of([x]))[0]


def _run_eagerly(*arrays: Array, operation: Operation) -> Arrays:
    # An operation runs only by being lowered, even under `jax.disable_jit`.
    with jax.disable_jit(False):
        return jax.jit(operation.__call__)(arrays)


def _result_types(*operands: ShapedArray, operation: Operation) -> list[ShapedArray]:
    """Gives each result the first operand's mesh and varying axes, and no split axis."""
    first = operands[0]

    def type_of(result: jax.ShapeDtypeStruct) -> ShapedArray:
        unsplit = first.sharding.update(spec=jax.sharding.PartitionSpec(*[None] * result.ndim))
        return first.update(
            shape=result.shape, dtype=result.dtype, weak_type=False, sharding=unsplit
        )

    return [type_of(result) for result in operation.results]


def _lower(
    backend: Backend,
    context: mlir.LoweringRuleContext,
    *operands: mlir.ir.Value,
    operation: Operation,
) -> Sequence[mlir.ir.Value]:
    @with_standard_promotion
    def run(*arrays: Array) -> Arrays:
        on_device = functools.partial(operation.run, backend)
        if operation.items is None:
            return on_device(arrays)
        return split_among_devices(on_device, arrays, operation.items, mesh_of(arrays))

    # Each device computes on its own part, so the implementation need not track what varies.
    context = context.replace(avals_in=list(map(without_varying_axes, context.avals_in)))
    with jax.disable_jit(False):
        return mlir.lower_fun(run, multiple_results=True)(context, *operands)


@with_standard_promotion
def _jvp(
    arrays: Arrays, tangents: Sequence[Array | ad.Zero], *, operation: Operation
) -> tuple[Arrays, list[Array | ad.Zero]]:
    rule = operation.jvp or functools.partial(_differentiate_portable_run, operation)
    nonzero_tangents = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    results, result_tangents = rule(arrays, nonzero_tangents)
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if tangent is None else tangent
        for result, tangent in zip(results, result_tangents, strict=True)
    ]


def _differentiate_portable_run(
    operation: Operation, arrays: Arrays, tangents: OptionalArrays
) -> tuple[Arrays, OptionalArrays]:
    """Applies `jax.jvp` to the plain JAX implementation, in the arrays that have tangents."""
    by_position = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}

    def run(variables: dict[int, Array]) -> Arrays:
        operands = [variables.get(i, array) for i, array in enumerate(arrays)]
        return list(operation.run(PORTABLE, operands))

    return jax.jvp(run, ({i: arrays[i] for i in by_position},), (by_position,))


def _transpose(
    cotangents: Sequence[Array | ad.Zero],
    *operands: Array | ad.UndefinedPrimal,
    operation: Operation,
) -> list[Array | None]:
    if operation.transpose is None:
        raise NotImplementedError(f"{operation} is not linear, so it has no transpose.")
    known = [None if isinstance(operand, ad.UndefinedPrimal) else operand for operand in operands]
    to_last = operation.transpose(known, [ad.instantiate_zeros(c) for c in cotangents])
    # JAX expects an entry for every operand, and None for those whose value it knows.
    to_all = [None] * (len(operands) - len(to_last)) + list(to_last)
    return [
        cotangent if value is None else None for cotangent, value in zip(to_all, known, strict=True)
    ]


def _batch(
    axis_data: object, arrays: Arrays, dims: MappedAxes, *, operation: Operation
) -> tuple[Arrays, MappedAxes]:
    if all(dim is None for dim in dims):
        return operation(arrays), [None] * len(operation.results)
    arrays = [
        array if dim is None else jnp.moveaxis(array, dim, 0)
        for array, dim in zip(arrays, dims, strict=True)
    ]
    axes = [None if dim is None else 0 for dim in dims]
    results = operation.batching_rule(arrays, axes) if operation.batching_rule else None
    if results is None:
        batch_size = len(arrays[axes.index(0)])
        results = _vmapped(operation, axes, batch_size)(arrays)
    return results, [0] * len(results)


def _vmapped(operation: Operation, axes: list[int | None], batch_size: int) -> Operation:
    """Returns the operation with `jax.vmap` around each of its rules."""

    def run(backend: Backend, arrays: Arrays) -> Arrays:
        return jax.vmap(functools.partial(operation.run, backend), (axes,))(list(arrays))

    results = [
        jax.ShapeDtypeStruct((batch_size, *result.shape), result.dtype)
        for result in operation.results
    ]
    items = Items([axis == 0 for axis in axes], [True] * len(results))
    batched = Operation(name=operation.name, run=run, results=results, items=items)

    if (single_jvp := operation.jvp) is not None:

        def jvp(arrays: Arrays, tangents: OptionalArrays) -> tuple[Arrays, OptionalArrays]:
            return jax.vmap(single_jvp, (axes, axes))(list(arrays), list(tangents))

        batched = dataclasses.replace(batched, jvp=jvp)

    if (single_transpose := operation.transpose) is not None:

        def transpose(arrays: OptionalArrays, cotangents: Arrays) -> Arrays:
            to_last = jax.vmap(single_transpose, (axes, 0))(list(arrays), cotangents)
            last_axes = axes[len(axes) - len(to_last) :]
            # An input that the batch shares gets the sum of its cotangents.
            return [
                cotangent.sum(0) if axis is None else cotangent
                for cotangent, axis in zip(to_last, last_axes, strict=True)
            ]

        batched = dataclasses.replace(batched, transpose=transpose)

    return batched


_primitive = Primitive("optlik_jax")
_primitive.multiple_results = True
_primitive.def_impl(_run_eagerly)
_primitive.def_abstract_eval(_result_types)
register_lowering(_primitive, _lower)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
