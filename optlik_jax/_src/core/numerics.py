"""Elementary functions with the derivatives and speed that the kernels need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Accelerators multiply matrices at a lower precision unless asked.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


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
    function = jax.custom_jvp(fast)

    @function.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        return function(*primals), jax.jvp(reference, primals, tangents)[1]

    return function


def unless_differentiated(
    fast: Callable[..., Any], reference: Callable[..., Any]
) -> Callable[..., Any]:
    """A function that runs as `fast`, and wholly as `reference` once an input has a tangent."""
    function = jax.custom_jvp(fast)
    function.defjvp(lambda primals, tangents: jax.jvp(reference, primals, tangents))
    return function


def tangent_of(x: Array) -> Array:
    """Zero, with the derivatives of `x`."""
    return x - lax.stop_gradient(x)


def fused_sum(x: Array, axis: int) -> Array:
    """Sums a short axis in the same loop that computes `x`.

    XLA's CPU backend hands a plain sum to a library, which first writes `x` to memory. It does not
    recognise this spelling of addition, so it fuses it: three to five times faster.
    """
    zero = np.zeros((), x.dtype)
    return with_derivatives_of(
        lambda x: x.sum(axis), lambda x: lax.reduce(x, zero, lambda a, b: a - (-b), (axis,))
    )(x)
