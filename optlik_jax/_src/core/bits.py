"""Floats as their bit patterns.

Read as unsigned integers, the bits of non-negative floats are in the same order as the floats:

    0 < subnormal numbers < normal numbers < infinity < NaN.

So a bisection on the bits finds a float exactly, in as many steps as the float has bits.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, UInt

from optlik_jax._src.core.autodiff import tangent_of


def to_bits(x: Float[Array, "*shape"]) -> UInt[Array, "*shape"]:
    """Returns the bit patterns of floats."""
    return lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))


def from_bits(bits: UInt[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns the floats that have these bit patterns."""
    return lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))


def bits_of_constant(value: float, dtype: DTypeLike) -> UInt[Array, ""]:
    """Returns the bit pattern that a number has in `dtype`."""
    return to_bits(jnp.array(value, dtype))


def magnitude_bits(x: Float[Array, "*shape"]) -> UInt[Array, "*shape"]:
    """Returns the bits of `abs(x)`, which keep even a subnormal number that XLA would read as 0."""
    # The shifts drop the sign, which is the highest bit.
    return to_bits(lax.stop_gradient(x)) << 1 >> 1


def into_safe_range(
    values: Float[Array, "*shape"], largest: UInt[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """Scales non-negative values by a power of two, so that they can be divided by their largest.

    Most devices read subnormal numbers as 0, and the reciprocal of a huge number is subnormal. So
    values whose largest is tiny or huge move by half the range of exponents, in the same ratios.

    Args:
        values: the numbers to scale.
        largest: the `magnitude_bits` of the largest of those that share a factor.
    """
    limits = jnp.finfo(values.dtype)
    shift = limits.maxexp // 2
    is_tiny = largest < bits_of_constant(2.0**-shift, values.dtype)
    is_huge = largest > bits_of_constant(2.0**shift, values.dtype)
    factor = jnp.where(is_huge, 2.0**-shift, 1)
    factor = jnp.where(is_tiny, 2.0**shift, factor).astype(values.dtype)

    # A subnormal number is its bits, as an integer, times 2 ** (minexp - nmant). Its product with
    # the factor is 0 on a CPU, but right on an NVIDIA GPU. So it is rebuilt from that integer, and
    # the product gives only its derivative.
    bits = magnitude_bits(values)
    is_subnormal = (bits < 2**limits.nmant) & is_tiny
    rebuilt = jnp.where(is_subnormal, bits, 0).astype(values.dtype)
    rebuilt *= 2.0 ** (limits.minexp - limits.nmant + shift)
    scaled = values * factor
    scaled = jnp.where(is_subnormal, rebuilt + tangent_of(scaled), scaled)
    # Without the barrier, XLA could fold the factor into the division that follows.
    return lax.optimization_barrier(scaled)
