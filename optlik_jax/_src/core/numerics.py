"""Elementary functions with the derivatives and speed that the kernels need."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

F = TypeVar("F", bound=Callable[..., Any])

# Accelerators multiply matrices at a lower precision unless asked.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def with_usual_promotion(function: F) -> F:
    """Lets the library's own code broadcast and mix dtypes, however strict its caller is."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped  # type: ignore[return-value]


def jit(*static: str) -> Callable[[F], F]:
    """`jax.jit` for the library's own functions, with the names of their static arguments."""
    return lambda f: jax.jit(with_usual_promotion(f), static_argnames=static)  # type: ignore[return-value]


def nan_where(bad: Array, value: Array) -> Array:
    """NaN with no derivative where `bad`. No NaN arises otherwise, as `jax_debug_nans` needs."""
    good = (~bad).astype(value.dtype)
    return jnp.where(bad, good / good, value)


def zeros_beside(*arrays: Array | None, shape: tuple[int, ...], dtype: Any = None) -> Array:
    """Zeros for a loop's carry, which inside `shard_map` vary over the axes that the arrays do."""
    given = [array for array in arrays if array is not None]
    dtype = given[0].dtype if dtype is None else dtype
    zeros = (jnp.zeros_like(array, dtype, shape=()) for array in given)
    return jnp.broadcast_to(functools.reduce(jnp.add, zeros), shape)


def into_safe_range(values: Array, largest: Array) -> Array:
    """Scales non-negative values by a power of two, so that dividing by their `largest` works.

    XLA reads subnormal numbers as 0, and the reciprocal of a huge number is subnormal. `largest`
    holds bits, which order subnormal numbers too.
    """
    limits = jnp.finfo(values.dtype)
    half = limits.maxexp // 2
    tiny, huge = (to_bits(jnp.array(2.0**power, values.dtype)) for power in (-half, half))
    factor = jnp.where(largest < tiny, 2.0**half, jnp.where(largest > huge, 2.0**-half, 1))
    bits = magnitude_bits(values)
    subnormal = (bits < 2**limits.nmant) & (largest < tiny)
    lost = jnp.where(subnormal, bits, 0).astype(values.dtype)
    lost *= 2.0 ** (limits.minexp - limits.nmant + half)
    return lax.optimization_barrier(values * factor.astype(values.dtype) + lost)


def magnitude_bits(x: Array) -> Array:
    """`to_bits(abs(x))`, with no derivative."""
    return to_bits(lax.stop_gradient(x)) << 1 >> 1


def normalised(values: Array) -> Array:
    """Non-negative values of any size, divided by their sum over the last axis."""
    values = into_safe_range(values, magnitude_bits(values).max(-1, keepdims=True))
    return values / nonzero(values.sum(-1, keepdims=True))


def safe_log(x: Array) -> Array:
    """`log(x)`, with derivative 0 at 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def safe_sqrt(x: Array) -> Array:
    """`sqrt(x)`, with derivative 0 at 0."""
    return unless_differentiated(jnp.sqrt, lambda x: jnp.sqrt(nonzero(x)) * (x != 0))(x)


def nonzero(x: Array) -> Array:
    """Replaces 0 by 1, for a divisor whose numerator is 0 wherever it is."""
    return x + (x == 0)


def masked(x: Array, mask: Array) -> Array:
    """`where(mask, x, 0)` for `x >= 0`, without a constant as large as `x`.

    Under `grad`, JAX moves such constants out of loops, and every pass then reads them from memory.
    """
    return (
        with_derivatives_of(lambda x: x, lambda x: jnp.minimum(x, jnp.finfo(x.dtype).max))(x) * mask
    )


def to_bits(x: Array) -> Array:
    """The bit pattern of floats, which orders non-negative ones as their values do."""
    return lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))


def from_bits(bits: Array) -> Array:
    """The inverse of `to_bits`."""
    return lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))


def with_derivatives_of(
    reference: Callable[..., Any], fast: Callable[..., Any]
) -> Callable[..., Any]:
    """A function whose value is that of `fast`, and whose tangent is that of `reference`.

    Inside loops JAX forgets this rule after one derivative, so `fast` has to be differentiable too.
    """
    function = jax.custom_jvp(with_usual_promotion(fast))

    @function.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        return function(*primals), jax.jvp(with_usual_promotion(reference), primals, tangents)[1]

    return function


def unless_differentiated(
    fast: Callable[..., Any], reference: Callable[..., Any]
) -> Callable[..., Any]:
    """A function that runs as `fast`, and wholly as `reference` once an input has a tangent."""
    function = jax.custom_jvp(with_usual_promotion(fast))
    function.defjvp(
        lambda primals, tangents: jax.jvp(with_usual_promotion(reference), primals, tangents)
    )
    return function


def tangent_of(x: Array) -> Array:
    """Zero, with the derivatives of `x`."""
    return x - lax.stop_gradient(x)


# `value`, with the derivatives of `like`, which is not computed unless they are asked for.
with_tangent_of = unless_differentiated(
    lambda _, value: value, lambda like, value: value + tangent_of(like)
)


def fused_sum(x: Array, axis: int) -> Array:
    """Sums a short axis in the same loop that computes `x`.

    XLA's CPU backend hands a plain sum to a library, which first writes `x` to memory. It does not
    recognise this spelling of addition, so it fuses it: three to five times faster.
    """
    zero = np.zeros((), x.dtype)
    return with_derivatives_of(
        lambda x: x.sum(axis), lambda x: lax.reduce(x, zero, lambda a, b: a - (-b), (axis,))
    )(x)
