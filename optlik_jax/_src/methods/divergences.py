"""Optimistic likelihoods over f-divergence balls.

In the formulas `p` is the weight of the samples equal to the query, and `q` the likelihood.
"""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import (
    at_full_precision,
    nan_unless,
    safe_divisor,
    safe_log,
    safe_sqrt,
    share_of,
)
from optlik_jax._src.core.pytree import set_fields, static
from optlik_jax._src.core.types import ArrayLike
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.parameters import radius_per_class
from optlik_jax._src.methods.tiles import map_class_tiles
from optlik_jax._src.metrics.norms import Hamming
from optlik_jax._src.solvers.distances.tile import Tile, largest_moves
from optlik_jax._src.solvers.divergence import Generator, largest_mass
from optlik_jax._src.staging.tiling import save_for_backward

# How far rounding may take a user's generator from `f(1) = 0`, or from convexity.
_GENERATOR_TOLERANCE = 1e-6


class Divergence(Method):
    """The base of the divergences, which ask only whether points are equal."""

    radius: Float[Array, "*classes"]

    # It is 0 exactly between equal points.
    metric: ClassVar[Hamming] = Hamming()

    def __init__(self, radius: ArrayLike) -> None:
        set_fields(self, radius=checks.as_per_class(radius, "radius"))

    @abc.abstractmethod
    def _largest_mass(
        self, p: Float[Array, "classes queries"], radius: Float[Array, "classes 1"]
    ) -> Float[Array, "classes queries"]:
        """Returns `q`."""

    def likelihood(self, samples: SampleArrays, state: None, batch: Batch) -> Array:
        def on_tile(tile: Tile) -> Array:
            total, p = _nominal_mass(tile)
            return jnp.where(total > 0, self._largest_mass(p, radius), 0).T

        radius = self._radius_column(samples)
        return nan_unless(radius.T >= 0, map_class_tiles(on_tile, self.metric, samples, batch))

    def log_likelihood(self, samples: SampleArrays, state: None, batch: Batch) -> Array:
        return nan_unless(self.radius >= 0, safe_log(self.likelihood(samples, state, batch)))

    def moved_masses(
        self, samples: SampleArrays, state: None, batch: Batch
    ) -> Float[Array, "queries rows"]:
        """Returns the mass that each sample gives to each query."""

        def on_tile(tile: Tile) -> Array:
            return tile.blocks.unpack(self._moved(tile, radius), len(samples.points)).T

        radius = self._radius_column(samples)
        return map_class_tiles(on_tile, self.metric, samples, batch)

    def largest_masses(
        self, samples: SampleArrays, state: None, batch: Batch, k: int
    ) -> tuple[Int[Array, "queries classes k"], Float[Array, "queries classes k"]]:
        """Returns the `k` samples of each class that give most, and what they give."""

        def on_tile(tile: Tile) -> tuple[Array, Array]:
            return largest_moves(tile, self._moved(tile, radius), k)

        radius = self._radius_column(samples)
        return map_class_tiles(on_tile, self.metric, samples, batch)

    def _radius_column(self, samples: SampleArrays) -> Float[Array, "classes 1"]:
        return radius_per_class(self, samples.num_classes, samples.points.dtype)[:, None]

    def _moved(
        self, tile: Tile, radius: Float[Array, "classes 1"]
    ) -> Float[Array, "blocks block_size queries"]:
        """Samples at the query give all their mass, and the others one share of theirs."""
        distances, weights, blocks = tile
        total, p = _nominal_mass(tile)
        share_of_others = (self._largest_mass(p, radius) - p) / safe_divisor(1 - p)
        shares = jnp.where(distances == 0, 1, blocks.spread(share_of_others))
        moved = shares * weights / blocks.spread(safe_divisor(total))
        return nan_unless(blocks.spread(radius >= 0), moved)


def _nominal_mass(
    tile: Tile,
) -> tuple[Float[Array, "classes queries"], Float[Array, "classes queries"]]:
    """Returns each class's weight, and `p`, the share of it that equals the query."""
    distances, weights, blocks = tile
    # Summed in two parts, `p` is exactly 1 when every sample equals the query.
    equal = save_for_backward(blocks.sum(jnp.where(distances == 0, weights, 0)))
    total = equal + save_for_backward(blocks.sum(jnp.where(distances == 0, 0, weights)))
    return total, share_of(equal, total)


class KL(Divergence, saved_as="KL"):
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

    def _largest_mass(self, p: Array, radius: Array) -> Array:
        return largest_mass(lambda t: t * jnp.log(t) - t + 1, p, radius)


class Hellinger(Divergence, saved_as="Hellinger"):
    """The ball of `f(t) = 1 - sqrt(t)`, for discrete data (Theorem B.3).

    `q = cos^2(max(0, acos(sqrt(p)) - acos(1 - radius)))`, and 1 from radius 1 upward.

    Args:
        radius: a scalar or `[C]`.

    Example:
        >>> print(ol.likelihood(ol.Hellinger(0.5), [0, 1], [7]))
        [0.75]
    """

    def _largest_mass(self, p: Array, radius: Array) -> Array:
        # The formula is the square of cos(a - b) = cos(a) cos(b) + sin(a) sin(b), with
        # cos(a) = sqrt(p) and cos(b) = 1 - radius. Expanded, it has derivatives at p = 0.
        holds_everything = 1 - radius <= jnp.sqrt(lax.stop_gradient(p))
        radius = jnp.where(holds_everything, 0, radius)
        cosine = 1 - radius
        sine_squared = radius * (2 - radius)
        cross_term = 2 * cosine * safe_sqrt(p * (1 - p)) * safe_sqrt(sine_squared)
        return jnp.where(holds_everything, 1, p * cosine**2 + (1 - p) * sine_squared + cross_term)


class ChiSquared(Divergence, saved_as="ChiSquared"):
    """Pearson's ball, `f(t) = (t - 1)^2`, for discrete data (Theorem B.3).

    `q` is the larger root of `(q - p)^2 = radius * q * (1 - q)`.

    Args:
        radius: a scalar or `[C]`.

    Example:
        >>> print(ol.likelihood(ol.ChiSquared(1.0), [0, 1], [7]))
        [0.5]
    """

    def _largest_mass(self, p: Array, radius: Array) -> Array:
        # At such a radius `q` rounds to 1, and the formula could overflow.
        holds_everything = radius * jnp.finfo(p.dtype).eps > 4
        radius = jnp.where(holds_everything, 0, radius)
        variance = p * (1 - p)
        # With no variance the root is the radius itself, whose derivative the product loses at 0.
        root = jnp.where(variance > 0, safe_sqrt(radius) * safe_sqrt(radius + 4 * variance), radius)
        return jnp.where(holds_everything, 1, (2 * p + radius + root) / (2 + 2 * radius))


class TotalVariation(Divergence, saved_as="TotalVariation"):
    """The ball of `f(t) = |t - 1|`, for discrete data (Theorem B.3): `q = min(1, p + radius / 2)`.

    Args:
        radius: a scalar or `[C]`.

    Example:
        >>> print(ol.likelihood(ol.TotalVariation(0.5), [0, 1], [7]))
        [0.25]
    """

    def _largest_mass(self, p: Array, radius: Array) -> Array:
        # Unlike `minimum`, this has the derivative 0 where the two meet.
        return jnp.where(p + radius / 2 >= 1, 1, p + radius / 2)


class FDivergence(Divergence, saved_as="FDivergence"):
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
        _check_generator(f)
        super().__init__(radius)
        set_fields(self, f=f)

    def _largest_mass(self, p: Array, radius: Array) -> Array:
        return largest_mass(at_full_precision(self.f), p, radius)


def _check_generator(f: Generator) -> None:
    """Tries `f` at three points, which catches the usual mistakes."""
    if not callable(f):
        raise TypeError(f"f must be a function of a scalar, got {type(f).__name__}.")
    with jax.ensure_compile_time_eval():
        values = [jnp.asarray(f(jnp.asarray(t))) for t in (0.5, 1.0, 1.5)]
    if values[0].shape != ():
        raise ValueError(f"f must return a scalar, got shape {values[0].shape}.")
    if checks.is_traced(values):
        return
    below, at_one, above = map(float, values)
    if not (abs(at_one) <= _GENERATOR_TOLERANCE and below + above >= -_GENERATOR_TOLERANCE):
        raise ValueError(
            f"f must be convex with f(1) = 0, but f(0.5), f(1) and f(1.5) are "
            f"{below:.3g}, {at_one:.3g} and {above:.3g}."
        )
