"""Elementary functions with the derivatives and the speed that the solvers need."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from optlik_jax._src.core.autodiff import (
    unless_differentiated,
    with_derivatives_of,
    with_tangent_of,
)
from optlik_jax._src.core.bits import into_safe_range, magnitude_bits
from optlik_jax._src.core.types import ArrayT

P = ParamSpec("P")
T = TypeVar("T")

# Accelerators multiply matrices at a lower precision unless they are asked not to.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def at_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Asks the same of the matrix products in a user's function, unless they name a precision."""
    return jax.default_matmul_precision("highest")(function)


def share_of(
    part: Float[Array, "*#shape"], whole: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """Divides a part by its whole, which may be 0, and gives exactly 1 where they are equal.

    A GPU's division is approximate, so there `a / a` may lie on either side of 1.
    """
    ratio = part / safe_divisor(whole)
    is_whole = (part == whole) & (whole > 0)
    return with_tangent_of(ratio, lax.stop_gradient(jnp.where(is_whole, 1, jnp.minimum(ratio, 1))))


def safe_divisor(x: ArrayT) -> ArrayT:
    """Replaces 0 by 1, for a divisor whose numerator is 0 wherever it is."""
    return x + (x == 0)


def safe_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns `log(x)`, with derivative 0 at 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns `sqrt(x)`, with derivative 0 at 0."""
    return unless_differentiated(jnp.sqrt, lambda x: jnp.sqrt(safe_divisor(x)) * (x != 0))(x)


def normalised(values: Float[Array, "*batch entries"]) -> Float[Array, "*batch entries"]:
    """Divides non-negative values of any size by their sum over the last axis."""
    values = into_safe_range(values, magnitude_bits(values).max(-1, keepdims=True))
    return values / safe_divisor(values.sum(-1, keepdims=True))


def nan_unless(valid: Bool[Array, "..."] | bool, value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Turns a value and its derivatives to NaN wherever a traced input broke its rule."""
    return value * _one_or_nan(jnp.asarray(valid), value.dtype)


def nan_where(bad: Bool[Array, "..."], value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Puts NaN with no derivative where `bad` holds, so that other entries keep their gradients."""
    return jnp.where(bad, _one_or_nan(~bad, value.dtype), value)


def _one_or_nan(valid: Bool[Array, "*shape"], dtype: np.dtype) -> Float[Array, "*shape"]:
    # This is 0 / 0 where invalid. A constant NaN would trip `jax_debug_nans` on good input too.
    indicator = valid.astype(dtype)
    return indicator / indicator


def masked(x: Float[Array, "..."], mask: Bool[Array, "..."]) -> Float[Array, "..."]:
    """Returns `where(mask, x, 0)` for `x >= 0`, without an array of zeros as large as `x`.

    Under `grad`, JAX moves such constants out of loops, and every pass then reads them from memory.
    """
    # Infinity times 0 would be NaN, so infinity first becomes the largest finite number.
    finite = with_derivatives_of(lambda x: x, lambda x: jnp.minimum(x, jnp.finfo(x.dtype).max))(x)
    return finite * mask


def fused_sum(x: Array, axis: int) -> Array:
    """Sums a short axis in the same loop that computes `x`.

    XLA's CPU back end hands a plain sum to a library, which first writes `x` to memory. It does not
    recognise `a - (-b)` as addition, so it fuses that, which is three to five times faster.
    """
    zero = np.zeros((), x.dtype)
    return with_derivatives_of(
        reference=lambda x: x.sum(axis),
        fast=lambda x: lax.reduce(x, zero, lambda a, b: a - (-b), (axis,)),
    )(x)
