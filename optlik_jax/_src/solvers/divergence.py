"""The largest mass on one point within an f-divergence ball (Theorems 2.3 and B.3).

At the optimum the other atoms shrink in proportion. With `p` the nominal mass of the point, the
paper's convex program is therefore a scalar one: the largest `q` in `[p, 1]` with

    q f(p / q) + (1 - q) f((1 - p) / (1 - q)) <= radius.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core.numerics import from_bits, nonzero, tangent_of, to_bits

Generator: TypeAlias = Callable[[Array], Array]

# The search is over s = -log((1 - q) / (1 - p)), which resolves q near both p and 1.
# At this s, q is 1 in float64, and squares of exp(s) still fit in float32.
_LARGEST_S = 40.0
_NEAR_ONE = 0.1


def largest_mass(f: Generator, p: Array, radius: Array) -> Array:
    """Solves for `q` by bisection, and differentiates the root implicitly."""
    p, radius = jnp.broadcast_arrays(p, radius)
    excess, at_zero = _excess_over_tangent(f, p.dtype)
    off_support, can_leave = p == 0, jnp.isfinite(at_zero)

    def divergence(s: Array, p: Array) -> Array:
        gained = -(1 - p) * jnp.expm1(-s)
        q = p + gained
        ratio = jnp.where(off_support, 0.5, p / nonzero(q))
        here = jnp.where(off_support, jnp.where(can_leave, at_zero, 1), 0)
        here += jnp.where(off_support, 0, excess(ratio, -gained / nonzero(q), -1))
        return q * here + (1 - p) * jnp.exp(-s) * excess(jnp.exp(s), jnp.expm1(s), 1)

    largest = jnp.full_like(p, _LARGEST_S)
    everything = (divergence(largest, lax.stop_gradient(p)) <= radius) | (p >= 1)
    # Where the ball holds everything, a harmless problem keeps the derivatives finite.
    inner_p = jnp.where(everything & ~off_support, 0.5, p)
    inner_radius = jnp.where(everything, 0, radius)
    s = _root(lambda s: divergence(s, inner_p) - inner_radius, largest)
    q = jnp.where(everything, 1, p - (1 - p) * jnp.expm1(-s))
    return jnp.where(off_support & ~can_leave & jnp.isfinite(radius), 0, q)


def _excess_over_tangent(
    f: Generator, dtype: np.dtype
) -> tuple[Callable[[Array, Array, int], Array], Array]:
    """Gives `(t, t - 1, its sign) -> f(t) - f'(1) (t - 1)`, and its value at 0.

    This defines the same divergence as `f`, as a sum of non-negative terms that cannot cancel.
    """
    elementwise, curvature = jnp.vectorize(f), jnp.vectorize(jax.grad(jax.grad(f)))
    one, limits = jnp.ones((), dtype), jnp.finfo(dtype)
    slope = jnp.nan_to_num(jax.grad(f)(one))
    nodes, node_weights = np.polynomial.legendre.leggauss(3)
    nodes = (nodes + 1) / 2
    nodes, node_weights = nodes.astype(dtype), (node_weights * (1 - nodes) / 2).astype(dtype)

    def excess(t: Array, u: Array, side: int) -> Array:
        # Where `t` cannot be told from 1, interpolate linearly, which is exact for a kink.
        step = side * 16 * float(limits.eps)
        t = jnp.where(u / step < 1, 1 + step, t)
        direct = (elementwise(t) - slope * (t - 1)) * jnp.where(u / step < 1, u / step, 1)
        # Near 1 the direct form is mostly rounding error, and Taylor's integral remainder is not.
        # It holds only for a smooth f, so it has to agree with the direct form to that error.
        small = jnp.where(jnp.abs(u) < _NEAR_ONE, u, 0)
        remainder = small**2 * (curvature(1 + small[..., None] * nodes) * node_weights).sum(-1)
        agrees = jnp.abs(remainder - direct) <= 8 * limits.eps * (1 + jnp.abs(slope))
        smooth = curvature(one) > 0
        return jnp.where(smooth & agrees & (small == u), remainder, direct).astype(dtype)

    at_zero = f(0 * one)  # `t * log(t)` gives NaN here, where its limit is wanted.
    at_zero = jnp.where(jnp.isnan(at_zero), f(limits.tiny * one), at_zero) + slope
    return excess, at_zero.astype(dtype)


def _root(increasing: Generator, largest: Array) -> Array:
    """The root between 0 and `largest`, with its first and second derivatives."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        inside = increasing(from_bits(middle)) < 0
        return jnp.where(inside, middle, low), jnp.where(inside, high, middle)

    high = to_bits(largest)
    low, _ = lax.fori_loop(0, 8 * high.dtype.itemsize - 1, halve, (jnp.zeros_like(high), high))
    root = from_bits(low)
    slope = lax.stop_gradient(jax.jvp(increasing, (root,), (jnp.ones_like(root),))[1])
    # The slope is 0 at radius 0 on the support, where the true derivative is infinite.
    inverse_slope = jnp.where(slope > 0, 1 / nonzero(slope), 0)
    # Newton steps of length 0: each makes one more order of derivatives exact.
    return lax.fori_loop(0, 2, lambda _, s: s - inverse_slope * tangent_of(increasing(s)), root)
