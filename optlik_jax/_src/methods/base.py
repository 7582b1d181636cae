"""What a method has to provide, and the part shared by methods that start from distances."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import Blocks
from optlik_jax._src.core.numerics import safe_log
from optlik_jax._src.core.pytree import Pytree
from optlik_jax._src.data.samples import (
    Samples,
    blocks_of,
    coordinates,
    num_features,
    require_unsharded,
)
from optlik_jax._src.metrics.base import GroundMetric

# Maps `[Q, m]` queries, and optionally the `[Q]` sample rows to leave out, to `[C, Q]` values.
TileFn: TypeAlias = Callable[[Array, Array | None], Array]


class Method(Pytree):
    """A way to turn the samples of a class into a likelihood."""

    # The field that `tune` and `grid_search` treat as the radius, if there is one.
    radius_field: ClassVar[str | None] = None
    # Whether the method only asks if points are equal.
    discrete: ClassVar[bool] = False

    def check(self, samples: Samples) -> None:
        """Raises an error if the method does not fit the samples."""

    def summarise(self, samples: Samples) -> Any:
        """Whatever is costly and independent of the query. A `Classifier` keeps it."""
        return None

    def width(self, samples: Samples) -> int:
        """The numbers of working memory that one query needs."""
        return blocks_of(samples).slots.size

    def bind(self, samples: Samples, summary: Any, log: bool) -> TileFn:
        """Returns the likelihood, or its logarithm, as a function of one tile of queries."""
        raise NotImplementedError

    def bind_moved_mass(self, samples: Samples) -> Callable[[Array], Array]:
        """Returns the `[N, Q]` mass that each sample gives, as a function of one tile."""
        raise TypeError(
            f"{type(self).__name__} has no optimal measure on the samples, so no mass moves. "
            "Use Wasserstein or a divergence with moved_mass."
        )


class Neighbours(NamedTuple):
    """The samples as one tile of queries sees them, in blocks.

    `focus(mask)` gives the distances again, with derivatives that hold where the mask is true.
    """

    distances: Array
    weights: Array
    blocks: Blocks
    focus: Callable[[Array], Array]


class DistanceMethod(Method):
    """A method that needs only the distances to the samples, and one parameter per class."""

    radius_field: ClassVar[str] = "radius"

    def ground_metric(self) -> GroundMetric:
        raise NotImplementedError

    def value(self, neighbours: Neighbours, radius: Array) -> Array:
        """The `[C, Q]` likelihood for a valid `[C, 1]` radius."""
        raise NotImplementedError

    def log_value(self, neighbours: Neighbours, radius: Array) -> Array:
        return safe_log(self.value(neighbours, radius))

    def admits(self, radius: Any) -> Any:
        return radius >= 0

    def paper_grid(self, steps: np.ndarray, num_features: int) -> np.ndarray:
        """The radii that the paper derives from its steps of 0.001 to 0.9."""
        return steps * num_features**0.5

    def reach(self) -> Array:
        return getattr(self, self.radius_field)

    def check(self, samples: Samples) -> None:
        shape = jnp.shape(self.reach())
        if shape not in ((), (samples.num_classes,)):
            raise ValueError(
                f"{self.radius_field} has shape {shape}, but the samples have "
                f"{samples.num_classes} classes. Give a scalar or one value per class."
            )
        self.ground_metric().check(num_features(samples))

    def bind_neighbours(self, samples: Samples) -> Callable[[Array, Array | None], Neighbours]:
        blocks, points = blocks_of(samples), coordinates(samples)
        metric, packed = self.ground_metric(), points[blocks.rows.ravel()]
        distances_to, focus = metric.bind(packed, samples.origin), metric.focus(packed)
        weights = blocks.pack_weights(samples.weights.astype(points.dtype)[:, None])

        def neighbours(x: Array, left_out: Array | None) -> Neighbours:
            distances = distances_to(x).reshape(*blocks.slots.shape, len(x))
            kept = weights
            if left_out is not None:
                kept = weights * (blocks.slots[..., None] != left_out)
            return Neighbours(distances, kept, blocks, functools.partial(focus, x, distances))

        return neighbours

    def at_radius(self, neighbours: Neighbours, radius: Array, log: bool) -> Array:
        radius = per_class(radius, neighbours)
        value = (self.log_value if log else self.value)(neighbours, radius)
        return checks.nan_unless(self.admits(radius), value)

    def bind(self, samples: Samples, summary: Any, log: bool) -> TileFn:
        neighbours = self.bind_neighbours(samples)
        return lambda x, left_out: self.at_radius(neighbours(x, left_out), self.reach(), log)


class BallMethod(DistanceMethod):
    """A method that maximises over a ball of distributions, and so has an optimal measure."""

    def moved(self, neighbours: Neighbours, radius: Array) -> Array:
        """The mass that each slot gives to the query."""
        raise NotImplementedError

    def bind_moved_mass(self, samples: Samples) -> Callable[[Array], Array]:
        neighbours_of = self.bind_neighbours(samples)

        def moved_mass(x: Array) -> Array:
            neighbours = neighbours_of(x, None)
            radius = per_class(self.reach(), neighbours)
            valid = neighbours.blocks.spread(self.admits(radius))
            moved = checks.nan_unless(valid, self.moved(neighbours, radius))
            return neighbours.blocks.unpack(moved, len(samples.points))

        return moved_mass


def per_class(radius: Array, neighbours: Neighbours) -> Array:
    """Shapes a radius as `[C, 1]`, in the dtype of the distances."""
    radius = jnp.asarray(radius, neighbours.distances.dtype)
    return jnp.broadcast_to(radius, (neighbours.blocks.num_groups,))[:, None]


def check_method(method: Method, samples: Samples) -> None:
    """Raises an error unless `method` is a method that fits the samples."""
    checks.require_instance(method, "method", Method, "ol.Wasserstein(0.1)")
    require_unsharded(samples)
    method.check(samples)
