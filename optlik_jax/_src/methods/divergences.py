"""Optimistic likelihoods over f-divergence balls.

In the formulas `p` is the weight of the samples equal to the query, and `q` the likelihood.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import nonzero, safe_sqrt
from optlik_jax._src.core.pytree import assign, static
from optlik_jax._src.core.tiling import keep
from optlik_jax._src.methods.distance_based import BallMethod
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.metrics.norms import Hamming
from optlik_jax._src.solvers.divergence import Generator, largest_mass
from optlik_jax._src.solvers.knapsack.dense import Tile


class _Divergence(BallMethod):
    radius: Array

    discrete: ClassVar[bool] = True
    metric_field: ClassVar[str | None] = None

    def __init__(self, radius: ArrayLike) -> None:
        assign(self, radius=checks.as_per_class(radius, "radius"))

    def _mass(self, p: Array, radius: Array) -> Array:
        raise NotImplementedError

    def ground_metric(self) -> GroundMetric:
        return Hamming()

    def value(self, tile: Tile, radius: Array) -> Array:
        total, p = _nominal_mass(tile)
        return jnp.where(total > 0, self._mass(p, radius), 0)

    def moved(self, tile: Tile, radius: Array) -> Array:
        distances, weights, blocks = tile
        total, p = _nominal_mass(tile)
        shrinkage = (self._mass(p, radius) - p) / nonzero(1 - p)
        shares = jnp.where(distances == 0, 1, blocks.spread(shrinkage))
        return shares * weights / blocks.spread(nonzero(total))


def _nominal_mass(tile: Tile) -> tuple[Array, Array]:
    """Each class's weight, and the share of it that equals the query."""
    distances, weights, blocks = tile
    equal = keep(blocks.sum(jnp.where(distances == 0, weights, 0)))
    total = equal + keep(blocks.sum(jnp.where(distances == 0, 0, weights)))
    return total, equal / nonzero(total)


class KL(_Divergence, saved_as="KL"):
    """The Kullback-Leibler ball, `KL(samples || nu) <= radius` (Theorem 2.3).

    Here and in the other divergences, `p` is the share of the samples that equal the query, and `q`
    is the likelihood.

    `q` solves `p log(p / q) + (1 - p) log((1 - p) / (1 - q)) = radius`, and is `1 - exp(-radius)`
    off the support. Like every divergence it ignores distance, so it suits discrete data only.

    Args:
        radius: a scalar or `[C]`.

    Example:
        >>> print(ol.likelihood(ol.KL(0.1), [0, 1], [0, 7]))
        [0.7129 0.0952]
    """

    def _mass(self, p: Array, radius: Array) -> Array:
        return largest_mass(lambda t: t * jnp.log(t) - t + 1, p, radius)


class Hellinger(_Divergence, saved_as="Hellinger"):
    """The ball of `f(t) = 1 - sqrt(t)`, for discrete data (Theorem B.3).

    `q = cos^2(max(0, acos(sqrt(p)) - acos(1 - radius)))`, and 1 from radius 1 upward.

    Args:
        radius: a scalar or `[C]`.

    Example:
        >>> print(ol.likelihood(ol.Hellinger(0.5), [0, 1], [7]))
        [0.75]
    """

    def _mass(self, p: Array, radius: Array) -> Array:
        everything = 1 - radius <= jnp.sqrt(jax.lax.stop_gradient(p))
        radius = jnp.where(everything, 0, radius)
        cosine, sine_squared = 1 - radius, radius * (2 - radius)
        mixed = 2 * cosine * safe_sqrt(p * (1 - p)) * safe_sqrt(sine_squared)
        return jnp.where(everything, 1, p * cosine**2 + (1 - p) * sine_squared + mixed)


class ChiSquared(_Divergence, saved_as="ChiSquared"):
    """Pearson's ball, `f(t) = (t - 1)^2`, for discrete data (Theorem B.3).

    `q` is the larger root of `(q - p)^2 = radius * q * (1 - q)`.

    Args:
        radius: a scalar or `[C]`.

    Example:
        >>> print(ol.likelihood(ol.ChiSquared(1.0), [0, 1], [7]))
        [0.5]
    """

    def _mass(self, p: Array, radius: Array) -> Array:
        everything = radius * jnp.finfo(p.dtype).eps > 4
        radius, variance = jnp.where(everything, 0, radius), p * (1 - p)
        root = jnp.where(variance > 0, safe_sqrt(radius) * safe_sqrt(radius + 4 * variance), radius)
        return jnp.where(everything, 1, (2 * p + radius + root) / (2 + 2 * radius))


class TotalVariation(_Divergence, saved_as="TotalVariation"):
    """The ball of `f(t) = |t - 1|`, for discrete data (Theorem B.3): `q = min(1, p + radius / 2)`.

    Args:
        radius: a scalar or `[C]`.

    Example:
        >>> print(ol.likelihood(ol.TotalVariation(0.5), [0, 1], [7]))
        [0.25]
    """

    def _mass(self, p: Array, radius: Array) -> Array:
        return jnp.where(p + radius / 2 >= 1, 1, p + radius / 2)


class FDivergence(_Divergence, saved_as="FDivergence"):
    """The ball `sum_z nu(z) f(samples(z) / nu(z)) <= radius`, for discrete data (Theorem B.3).

    Args:
        radius: a scalar or `[C]`.
        f: a convex JAX function of a scalar, with `f(1) = 0`. Define it once: each new function
            object is compiled anew.

    Example:
        >>> pearson = ol.FDivergence(1.0, lambda t: (t - 1) ** 2)
        >>> print(ol.likelihood(pearson, [0, 1], [7]))
        [0.5]
    """

    f: Generator = static()

    def __init__(self, radius: ArrayLike, f: Generator) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of a scalar, got {type(f).__name__}.")
        with jax.ensure_compile_time_eval():
            values = [jnp.asarray(f(jnp.asarray(t))) for t in (0.5, 1.0, 1.5)]
        if values[0].shape != ():
            raise ValueError(f"f must return a scalar, got shape {values[0].shape}.")
        if not checks.is_traced(values):
            below, at_one, above = map(float, values)
            if not (abs(at_one) <= 1e-6 and below + above >= -1e-6):
                raise ValueError(
                    f"f must be convex with f(1) = 0, but f(0.5), f(1) and f(1.5) are "
                    f"{below:.3g}, {at_one:.3g} and {above:.3g}."
                )
        super().__init__(radius)
        assign(self, f=f)

    def _mass(self, p: Array, radius: Array) -> Array:
        return largest_mass(self.f, p, radius)
