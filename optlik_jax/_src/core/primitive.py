"""Operations whose implementation is chosen, and only then traced, when a program is lowered.

While JAX traces a function, nobody knows which device it will run on. JAX's own switch
traces, differentiates and batches every branch, and the C++ kernel has no rules for that. So one
JAX primitive carries an `Operation`, which brings its own rules and is run for the actual back end:

    def run(backend, arrays):
        return [on_cpu(*arrays) if backend.is_cpu else elsewhere(*arrays)]

    (y,) = Operation("double", run, shapes_of([x]))([x])
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from optlik_jax._src.core import backend
from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.numerics import with_usual_promotion

Arrays = Sequence[Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """A function from a flat list of arrays to another.

    Attributes:
        name: what a printed program calls it.
        run: computes the results for a back end.
        results: their shapes and dtypes.
        jvp: takes arrays and their tangents, and gives results and theirs, with None for zero. The
            default differentiates `run` for the portable back end.
        transpose: for an operation that is linear in its last arrays, takes the others and the
            results' cotangents, and gives the cotangents of those last ones.
        fold: a better way to batch, which takes the arrays and their mapped axes, 0 or None. It
            returns None if it does not apply.
    """

    name: str
    run: Callable[[Backend, Arrays], Arrays]
    results: Sequence[jax.ShapeDtypeStruct]
    jvp: Callable[[Arrays, Arrays], tuple[Arrays, Arrays]] | None = None
    transpose: Callable[[Arrays, Arrays], Arrays] | None = None
    fold: Callable[[Arrays, Sequence[int | None]], Arrays | None] | None = None

    def __repr__(self) -> str:
        return self.name

    def __call__(self, arrays: Arrays) -> list[Array]:
        return _primitive.bind(*vary_together(list(arrays)), operation=self)


def shapes_of(arrays: Arrays) -> list[jax.ShapeDtypeStruct]:
    """The shapes and dtypes of arrays."""
    return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]


def linear(
    name: str,
    forward: Callable[[Backend, Arrays, Arrays], Arrays],
    backward: Callable[[Backend, Arrays, Arrays], Arrays],
    fixed: Arrays,
    inputs: Arrays,
    results: Sequence[jax.ShapeDtypeStruct],
) -> list[Array]:
    """Applies `forward(backend, fixed, inputs)`, a linear map whose transpose is `backward`."""
    count, shapes = len(fixed), shapes_of(inputs)

    def transpose(arrays: Arrays, cotangents: Arrays) -> Arrays:
        return linear(name, backward, forward, arrays[:count], cotangents, shapes)

    def run(backend: Backend, arrays: Arrays) -> Arrays:
        return forward(backend, arrays[:count], arrays[count:])

    return Operation(name, run, results, transpose=transpose)([*fixed, *inputs])


def not_on_tpu_if_wide(x: Array) -> Array:
    """`x`, by way of an operation if it is float64, so that lowering for a TPU is a clear error."""

    def same(backend: Backend, fixed: Arrays, arrays: Arrays) -> Arrays:
        return list(arrays)

    return (
        linear("float64", same, same, [], [x], shapes_of([x]))[0] if x.dtype == jnp.float64 else x
    )


def _varying_axes(aval: Any) -> frozenset[str]:
    kind = getattr(aval, "manual_axis_type", None)  # Newer JAX keeps the set here.
    return getattr(aval, "vma", frozenset()) if kind is None else kind.varying


def vary_together(tree: Any) -> Any:
    """Inside `shard_map`, makes every leaf vary over each mesh axis that any of them does."""
    axes = frozenset().union(*(_varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))

    def vary(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying_axes(jax.typeof(leaf))))
        if not missing:
            return leaf
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, missing, to="varying")
        return jax.lax.pvary(leaf, missing)  # type: ignore[attr-defined]

    return jax.tree.map(vary, tree) if axes else tree


_primitive = Primitive("optlik_jax")
_primitive.multiple_results = True


@_primitive.def_impl
def _run_now(*arrays: Array, operation: Operation) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(operation.__call__)(arrays)


@_primitive.def_abstract_eval
def _result_types(*avals: Any, operation: Operation) -> list[Any]:
    def like_the_operands(result: jax.ShapeDtypeStruct) -> Any:
        whole = avals[0].sharding.update(spec=jax.sharding.PartitionSpec(*[None] * result.ndim))
        return avals[0].update(
            shape=result.shape, dtype=result.dtype, weak_type=False, sharding=whole
        )

    return [like_the_operands(result) for result in operation.results]


def _lower(platform: str | None, context: Any, *arrays: Any, operation: Operation) -> Any:
    if platform == "tpu" and any(aval.dtype == jnp.float64 for aval in context.avals_in):
        raise TypeError(
            "optlik_jax cannot compute in float64 on a TPU, which cannot read the bits of such "
            "numbers. Pass float32 arrays, or leave jax_enable_x64 off."
        )
    chosen = backend.for_lowering(context, platform)
    run = with_usual_promotion(lambda *arrays: operation.run(chosen, arrays))
    # Each device computes on its own part, so the implementation need not track what varies.
    plain = [
        aval.update(**{name: getattr(jax.core.ShapedArray((), aval.dtype), name)})
        for aval in context.avals_in
        for name in ["manual_axis_type" if hasattr(aval, "manual_axis_type") else "vma"]
    ]
    with jax.disable_jit(False):
        return mlir.lower_fun(run, multiple_results=True)(context.replace(avals_in=plain), *arrays)


@with_usual_promotion
def _jvp(arrays: Arrays, tangents: Arrays, *, operation: Operation) -> tuple[Arrays, Arrays]:
    tangents = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    if operation.jvp is not None:
        results, changes = operation.jvp(arrays, tangents)
    else:
        varied = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}

        def run(given: dict[int, Array]) -> Arrays:
            merged = [given.get(i, array) for i, array in enumerate(arrays)]
            return list(operation.run(backend.PORTABLE, merged))

        results, changes = jax.jvp(run, ({i: arrays[i] for i in varied},), (varied,))
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change
        for result, change in zip(results, changes, strict=True)
    ]


def _transpose(cotangents: Arrays, *arrays: Any, operation: Operation) -> list[Array | None]:
    assert operation.transpose is not None
    known = [None if ad.is_undefined_primal(array) else array for array in arrays]
    found = operation.transpose(known, [ad.instantiate_zeros(c) for c in cotangents])
    padded = [None] * (len(arrays) - len(found)) + list(found)
    return [new if old is None else None for new, old in zip(padded, known, strict=True)]


def _batch(arrays: Arrays, dims: Any, *, operation: Operation) -> tuple[Arrays, list[int]]:
    arrays = [a if d is None else jnp.moveaxis(a, d, 0) for a, d in zip(arrays, dims, strict=True)]
    axes = [None if dim is None else 0 for dim in dims]
    results = operation.fold(arrays, axes) if operation.fold else None
    if results is None:
        results = _mapped(operation, axes, len(arrays[axes.index(0)]))(arrays)
    return results, [0] * len(results)


def _mapped(operation: Operation, axes: list[int | None], size: int) -> Operation:
    """The operation under `vmap`, with each of its rules mapped too."""

    def run(backend: Backend, arrays: Arrays) -> Arrays:
        return jax.vmap(functools.partial(operation.run, backend), (axes,))(list(arrays))

    def jvp(arrays: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        assert operation.jvp is not None
        return jax.vmap(operation.jvp, (axes, axes))(list(arrays), list(tangents))

    def transpose(arrays: Arrays, cotangents: Arrays) -> Arrays:
        assert operation.transpose is not None
        found = jax.vmap(operation.transpose, (axes, 0))(list(arrays), cotangents)
        last = axes[len(axes) - len(found) :]
        return [c.sum(0) if axis is None else c for c, axis in zip(found, last, strict=True)]

    results = [jax.ShapeDtypeStruct((size, *r.shape), r.dtype) for r in operation.results]
    return Operation(
        operation.name, run, results, operation.jvp and jvp, operation.transpose and transpose
    )


for _platform in ("cpu", "tpu", None):
    mlir.register_lowering(_primitive, functools.partial(_lower, _platform), _platform)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
