"""Likelihoods that allow for error in the samples' mean and covariance.

They are those of Nguyen, Si and Blanchet, "Robust Bayesian Classification Using an Optimistic Score
Ratio", ICML 2020. Each optimum is a convex search over one multiplier `g > 0`.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import tangent_of
from optlik_jax._src.core.pytree import assign
from optlik_jax._src.methods.moment import MomentMethod

# `log(g)` is sought between minus and plus this, where `g` and `1 / g` fit in float32.
_LOG_RANGE = 80.0
# Below this, `t - log(1 + t)` cancels, and its series to the 18th power is exact in float64.
_SMALL, _POWERS = 0.1, np.arange(18, 1, -1)


class _AroundMoments(MomentMethod):
    radius: Array
    ridge: Array

    radius_field: ClassVar[str] = "radius"

    def __init__(self, radius: ArrayLike, ridge: ArrayLike = 0.0) -> None:
        super().__init__(ridge)
        assign(self, radius=checks.as_per_class(checks.as_nonnegative(radius, "radius"), "radius"))

    def _radii(self, like: Array) -> tuple[Array, Array]:
        """`[C, 1]`: the radii with 1 in place of 0, where `g` is infinite, and which those are."""
        radius = self.radius.astype(like.dtype).reshape(-1, 1)
        radius = checks.nan_unless(radius >= 0, radius)
        return jnp.where(radius == 0, 1, radius), radius == 0


class Gaussian(_AroundMoments, saved_as="Gaussian"):
    """The largest normal density at `x` whose mean and covariance are near the samples'.

    "Near" means that twice the KL divergence from the samples' own Gaussian is at most `radius`.
    At radius 0 this is that Gaussian's density. Being a density, it may exceed 1.

    A singular covariance gets a vanishing ridge, about 1e-9 of each feature's variance in float32.
    The density is then finite, but huge on the samples' affine span and tiny off it. Pass a
    `ridge` if a class has fewer samples than features.

    Args:
        radius: a finite scalar or `[C]`. It has no units.
        ridge: a non-negative scalar that is added to each variance.

    Example:
        >>> print(ol.likelihood(ol.Gaussian(0.0), [-1.0, 1.0], 0.0))
        0.3989...
    """

    def log_value(self, squares: Array, log_determinant: Array, features: int) -> Array:
        radius, is_zero = self._radii(squares)

        def slope(log_g: Array) -> Array:
            stretch = _stretch(squares * jax.nn.sigmoid(-log_g))
            return radius - features * _excess(jnp.exp(-log_g)) - stretch

        g = jnp.exp(_root(slope, squares))
        widening = features * (jnp.log1p(1 / g) - g * _excess(1 / g))
        least = g * radius + widening - (1 + g) * jnp.log1p(squares / (1 + g))
        least = jnp.where(is_zero, -squares, least)
        return (least - log_determinant - features * float(np.log(2 * np.pi))) / 2


class MomentBall(_AroundMoments, saved_as="MomentBall"):
    """The largest value of `Moment` at `x` over means and covariances near the samples'.

    "Near" is as for `Gaussian`. At radius 0 this is `Moment`. It is 1 for every query whose squared
    Mahalanobis distance from the mean is at most `exp(radius) - 1`.

    Args:
        radius: a finite scalar or `[C]`. It has no units.
        ridge: as for `Moment`.

    Example:
        >>> print(ol.likelihood(ol.MomentBall(1.0), [-1.0, 1.0], [1.0, 3.0]))
        [1.     0.5577]
    """

    def log_value(self, squares: Array, log_determinant: Array, features: int) -> Array:
        radius, is_zero = self._radii(squares)
        reaches = jnp.log1p(squares) <= radius  # The mean can move onto the query, and `g` is 0.
        outside = jnp.where(reaches, 1, squares)
        radius = jnp.where(reaches, 0.5, radius)

        def slope(log_g: Array) -> Array:
            share = jax.nn.sigmoid(-log_g)
            u = outside * share
            return radius - _stretch(u) - share * u / (1 + u)

        g = jnp.exp(_root(slope, squares))
        nearest = jnp.where(reaches, 0, g * (jnp.log1p(outside / (1 + g)) - radius))
        return -jnp.log1p(jnp.where(is_zero, squares, nearest))


def _excess(t: Array) -> Array:
    """`t - log(1 + t)`."""
    is_small = jnp.abs(t) < _SMALL
    small = jnp.where(is_small, t, 0)
    series = small**2 * jnp.polyval(jnp.asarray(1 / _POWERS, t.dtype), -small, unroll=len(_POWERS))
    return jnp.where(is_small, series, t - jnp.log1p(t))


def _stretch(u: Array) -> Array:
    """`log(1 + u) - u / (1 + u)`."""
    small = jnp.where(u < 1, u, 0)
    return jnp.where(u < 1, _excess(-small / (1 + small)), jnp.log1p(u) - 1 + 1 / (1 + u))


def _root(slope: Callable[[Array], Array], like: Array) -> Array:
    """Where an increasing function is 0, by bisection, with the root's first derivatives."""

    def halve(step: Array, at: Array) -> Array:
        width = _LOG_RANGE * jnp.exp2(-1 - step.astype(at.dtype))
        return at - width * jnp.sign(lax.stop_gradient(slope(at)))

    start = lax.stop_gradient(jnp.zeros_like(like) * slope(jnp.zeros_like(like)))
    root = lax.stop_gradient(lax.fori_loop(0, jnp.finfo(like.dtype).nmant + 8, halve, start))
    value, rate = jax.jvp(slope, (root,), (jnp.ones_like(root),))
    rate = lax.stop_gradient(rate)
    return root - tangent_of(value) / jnp.where(rate > 0, rate, jnp.inf)
