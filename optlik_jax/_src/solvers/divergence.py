"""The largest mass on one point within an f-divergence ball (Theorems 2.3 and B.3).

At the optimum the other atoms shrink in proportion. With `p` the nominal mass of the point, the
paper's convex program is therefore a scalar one: the largest `q` in `[p, 1]` with

    q f(p / q) + (1 - q) f((1 - p) / (1 - q)) <= radius.

The search is over `s = -log((1 - q) / (1 - p))`, which resolves `q` near both `p` and 1.
"""

from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.numerics import safe_divisor
from optlik_jax._src.solvers.roots import increasing_root

# The convex function `f` of a scalar, with `f(1) = 0`, that defines a divergence.
Generator: TypeAlias = Callable[[Array], Array]

# At this `s`, `q` is 1 in float64, and squares of `exp(s)` still fit in float32.
_LARGEST_S = 40.0
# This near 1, three quadrature nodes give the remainder of `f` better than subtraction does.
_NEAR_ONE = 0.1
_QUADRATURE_NODES = 3


def largest_mass(
    f: Generator, p: Float[Array, "*#shape"], radius: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """Solves for `q` by bisection, and differentiates the root implicitly."""
    p, radius = jnp.broadcast_arrays(p, radius)
    excess_at_zero = _excess_at_zero(f, p.dtype)
    is_off_support = p == 0
    # If `f(0)` is infinite, no mass can go to a point that has none.
    can_leave_support = jnp.isfinite(excess_at_zero)

    def divergence(s: Array, p: Array) -> Array:
        gained = -(1 - p) * jnp.expm1(-s)
        q = p + gained
        # Off the support the ratio is 0, where `f` may have no derivative. 0.5 stands in for it.
        ratio = jnp.where(is_off_support, 0.5, p / safe_divisor(q))
        on_support = _excess(f, ratio, -gained / safe_divisor(q), side=-1)
        off_support = jnp.where(can_leave_support, excess_at_zero, 1)
        at_the_point = q * jnp.where(is_off_support, off_support, on_support)
        elsewhere = (1 - p) * jnp.exp(-s) * _excess(f, jnp.exp(s), jnp.expm1(s), side=1)
        return at_the_point + elsewhere

    largest = jnp.full_like(p, _LARGEST_S)
    holds_everything = (divergence(largest, lax.stop_gradient(p)) <= radius) | (p >= 1)
    # Where the ball holds everything, a harmless problem keeps the derivatives finite.
    safe_p = jnp.where(holds_everything & ~is_off_support, 0.5, p)
    safe_radius = jnp.where(holds_everything, 0, radius)
    s = increasing_root(lambda s: divergence(s, safe_p) - safe_radius, jnp.zeros_like(p), largest)

    q = jnp.where(holds_everything, 1, p - (1 - p) * jnp.expm1(-s))
    return jnp.where(is_off_support & ~can_leave_support & jnp.isfinite(radius), 0, q)


def _excess(f: Generator, t: Array, t_minus_one: Array, side: Literal[-1, 1]) -> Array:
    """Returns `f(t) - f'(1) (t - 1)`, how far `f` lies above its tangent at 1.

    This defines the same divergence as `f`, as a sum of non-negative terms that cannot cancel.

    Args:
        f: the generator.
        t: where to evaluate it.
        t_minus_one: `t - 1`, with the digits that the subtraction would lose.
        side: the sign of `t - 1`.
    """
    eps = jnp.finfo(t.dtype).eps
    slope = _slope_at_one(f, t.dtype)

    # Where `t` cannot be told from 1, interpolate from a small step away. That is exact for a kink.
    step = side * 16 * float(eps)
    share_of_step = t_minus_one / step
    t = jnp.where(share_of_step < 1, 1 + step, t)
    direct = jnp.vectorize(f)(t) - slope * (t - 1)
    direct *= jnp.where(share_of_step < 1, share_of_step, 1)

    # Near 1 the direct form is mostly rounding error. With u = t - 1, Taylor's remainder is not:
    #
    #     excess = u^2 * integral from 0 to 1 of (1 - v) f''(1 + v u) dv.
    curvature = jnp.vectorize(jax.grad(jax.grad(f)))
    nodes, node_weights = _remainder_quadrature(t.dtype)
    u = jnp.where(jnp.abs(t_minus_one) < _NEAR_ONE, t_minus_one, 0)
    remainder = u**2 * (curvature(1 + u[..., None] * nodes) * node_weights).sum(-1)

    # That holds only for a smooth `f`, so it has to agree with the direct form up to rounding.
    agrees = jnp.abs(remainder - direct) <= 8 * eps * (1 + jnp.abs(slope))
    is_smooth = curvature(jnp.ones((), t.dtype)) > 0
    return jnp.where(is_smooth & agrees & (u == t_minus_one), remainder, direct).astype(t.dtype)


def _excess_at_zero(f: Generator, dtype: np.dtype) -> Float[Array, ""]:
    value = f(jnp.zeros((), dtype))
    # `t * log(t)` gives NaN at 0, where its limit is wanted.
    limit = f(jnp.full((), jnp.finfo(dtype).tiny, dtype))
    return (jnp.where(jnp.isnan(value), limit, value) + _slope_at_one(f, dtype)).astype(dtype)


def _slope_at_one(f: Generator, dtype: np.dtype) -> Float[Array, ""]:
    return jnp.nan_to_num(jax.grad(f)(jnp.ones((), dtype)))


def _remainder_quadrature(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Returns Gauss-Legendre nodes `v` on [0, 1], and their weights times `1 - v`."""
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    nodes = (nodes + 1) / 2
    return nodes.astype(dtype), (weights * (1 - nodes) / 2).astype(dtype)
