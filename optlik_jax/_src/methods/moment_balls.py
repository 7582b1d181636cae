"""Likelihoods that allow for error in the samples' mean and covariance.

They are those of Nguyen, Si and Blanchet, "Robust Bayesian Classification Using an Optimistic Score
Ratio", ICML 2020. By duality, each optimum is the minimum of a convex function of one multiplier
`g > 0`, and so the root of its slope. In the formulas, `a` is the squared Mahalanobis distance from
the samples' mean, and `d` the number of features.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_unless
from optlik_jax._src.core.pytree import set_fields
from optlik_jax._src.core.types import ArrayLike
from optlik_jax._src.methods.moment import MomentMethod
from optlik_jax._src.solvers.roots import increasing_root

# `g` is sought between the reciprocal of this and itself, both of which fit in float32.
_LARGEST_MULTIPLIER = math.exp(80)
# Below this, `t - log(1 + t)` cancels, and its series up to the 18th power is exact in float64.
_SERIES_RANGE = 0.1
_SERIES_POWERS = np.arange(18, 1, -1)


class _AroundMoments(MomentMethod):
    radius: Float[Array, "*classes"]
    ridge: Float[Array, ""]

    def __init__(self, radius: ArrayLike, ridge: ArrayLike = 0.0) -> None:
        super().__init__(ridge)
        set_fields(self, radius=checks.as_per_class(radius, "radius", finite=True))

    def _nonzero_radius(
        self, dtype: np.dtype
    ) -> tuple[Float[Array, "#classes 1"], Bool[Array, "#classes 1"]]:
        """Returns the radii with 1 in place of 0, where `g` is infinite, and which those are."""
        radius = self.radius.astype(dtype).reshape(-1, 1)
        radius = nan_unless(radius >= 0, radius)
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

    def from_mahalanobis(self, squares: Array, log_determinant: Array, num_features: int) -> Array:
        # 2 log L = min_g dual(g) - d - log det S - d log(2 pi), where
        #
        #     dual(g) = g radius + d (1 + g) log(1 + 1 / g) - (1 + g) log(1 + a / (1 + g)).
        radius, is_zero = self._nonzero_radius(squares.dtype)

        def slope(g: Array) -> Array:
            return radius - num_features * _log1p_deficit(1 / g) - _log1p_surplus(squares / (1 + g))

        g = _multiplier(slope, squares)
        # This is d (1 + g) log(1 + 1 / g) - d, in a form that does not cancel at a large g.
        widening = num_features * (jnp.log1p(1 / g) - g * _log1p_deficit(1 / g))
        exponent = g * radius + widening - (1 + g) * jnp.log1p(squares / (1 + g))
        exponent = jnp.where(is_zero, -squares, exponent)
        return (exponent - log_determinant - num_features * math.log(2 * math.pi)) / 2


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

    def from_mahalanobis(self, squares: Array, log_determinant: Array, num_features: int) -> Array:
        # The least squared distance in the ball is max_g g (log(1 + a / (1 + g)) - radius).
        radius, is_zero = self._nonzero_radius(squares.dtype)
        # Where the mean can move onto the query, `g` is 0. A harmless problem stands in there.
        reaches_query = jnp.log1p(squares) <= radius
        a = jnp.where(reaches_query, 1, squares)
        radius = jnp.where(reaches_query, 0.5, radius)

        def slope(g: Array) -> Array:
            u = a / (1 + g)
            return radius - _log1p_surplus(u) - u / (1 + u) / (1 + g)

        g = _multiplier(slope, squares)
        least_square = jnp.where(reaches_query, 0, g * (jnp.log1p(a / (1 + g)) - radius))
        return -jnp.log1p(jnp.where(is_zero, squares, least_square))


def _multiplier(
    slope: Callable[[Array], Array], like: Float[Array, "classes queries"]
) -> Float[Array, "classes queries"]:
    lowest = jnp.full_like(like, 1 / _LARGEST_MULTIPLIER)
    return increasing_root(slope, lowest, jnp.full_like(like, _LARGEST_MULTIPLIER))


def _log1p_deficit(t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns `t - log(1 + t)`, accurately near 0."""
    is_small = jnp.abs(t) < _SERIES_RANGE
    small = jnp.where(is_small, t, 0)
    coefficients = jnp.asarray(1 / _SERIES_POWERS, t.dtype)
    series = small**2 * jnp.polyval(coefficients, -small, unroll=len(coefficients))
    return jnp.where(is_small, series, t - jnp.log1p(t))


def _log1p_surplus(u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns `log(1 + u) - u / (1 + u)`, which is the deficit at `t = -u / (1 + u)`."""
    small = jnp.where(u < 1, u, 0)
    return jnp.where(u < 1, _log1p_deficit(-small / (1 + small)), jnp.log1p(u) - 1 + 1 / (1 + u))
