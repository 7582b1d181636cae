"""The part shared by methods that start from the distances to the samples."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import Backend, on_each_backend
from optlik_jax._src.core.numerics import nan_where, safe_log
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.tiling import map_tiles, tile_size
from optlik_jax._src.data.samples import Samples, blocks_of, coordinates, num_features
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.solvers.knapsack.dense import Tile


class DistanceMethod(Method):
    """The base of methods that need only distances and one parameter for each class.

    A new one has `ground_metric` and `value`.
    """

    radius_field: ClassVar[str] = "radius"
    metric_field: ClassVar[str | None] = "metric"

    def ground_metric(self) -> GroundMetric:
        raise NotImplementedError

    def value(self, tile: Tile, radius: Array) -> Array:
        """The `[C, Q]` likelihood for a valid `[C, 1]` radius."""
        raise NotImplementedError

    def log_value(self, tile: Tile, radius: Array) -> Array:
        """Its logarithm."""
        return safe_log(self.value(tile, radius))

    def paper_grid(self, steps: np.ndarray, num_features: int) -> np.ndarray:
        return steps * num_features**0.5

    def check(self, samples: Samples) -> None:
        super().check(samples)
        self.ground_metric().check(num_features(samples))

    def evaluate(self, samples: Samples, prepared: Any, batch: Batch, log: bool) -> Array:
        return self.over_tiles(lambda tile: self._at(tile, self.get_radius(), log), samples, batch)

    def at_radii(self, samples: Samples, prepared: Any, batch: Batch, radii: Array) -> Array:
        def on_tile(tile: Tile) -> Array:
            return lax.map(lambda radius: self._at(tile, radius, True), radii).swapaxes(0, 1)

        return self.over_tiles(on_tile, samples, batch)

    def over_tiles(self, function: Callable[[Tile], Any], samples: Samples, batch: Batch) -> Any:
        """Maps a function of a tile of distances, whose results have the queries first."""
        points, width = coordinates(samples), blocks_of(samples).slots.size

        def on_backend(backend: Backend) -> Any:
            blocks = replace(blocks_of(samples), scatters=backend.scatters)
            weights = blocks.pack_weights(samples.weights.astype(points.dtype)[:, None])
            distances_to = self.ground_metric().bind(
                points[blocks.rows.ravel()], weights.ravel() > 0, samples.origin, backend
            )

            def on_tile(batch: Batch) -> Any:
                distances, kept = distances_to(batch.x).reshape(*blocks.slots.shape, -1), weights
                if batch.left_out is not None:
                    kept = weights * (blocks.slots[..., None] != batch.left_out)
                return function(Tile(distances, kept, blocks))

            return map_tiles(on_tile, batch, tile_size(backend, width))

        return on_each_backend(on_backend, width * len(batch.x))

    def _at(self, tile: Tile, radius: Array, log: bool) -> Array:
        radius = per_class(radius, tile.blocks.num_groups, tile.distances.dtype)[:, None]
        value = (self.log_value if log else self.value)(tile, radius)
        return checks.nan_unless(self.admits(radius), value).T


class BallMethod(DistanceMethod):
    """A method that maximises over a ball of distributions, and so has an optimal measure."""

    def moved(self, tile: Tile, radius: Array) -> Array:
        """The mass that each slot gives to the query."""
        raise NotImplementedError

    def moved_mass(self, samples: Samples, x: Array) -> Array:
        def on_tile(tile: Tile) -> Array:
            return tile.blocks.unpack(self._checked_moved(tile), len(samples.points)).T

        return self.over_tiles(on_tile, samples, Batch(x))

    def support(self, samples: Samples, prepared: Any, batch: Batch, k: int) -> tuple[Array, Array]:
        def on_tile(tile: Tile) -> tuple[Array, Array]:
            blocks, slots = tile.blocks, tile.blocks.slots[..., None]
            moved = self._checked_moved(tile)

            def take_largest(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
                largest = (left == blocks.spread(blocks.max(left, initial=0))) & (left > 0)
                distances = jnp.where(largest, tile.distances, jnp.inf)
                largest &= distances == blocks.spread(blocks.min(distances))
                row = blocks.min(jnp.where(largest, slots, len(samples.points)))
                taken = slots == blocks.spread(row)
                return jnp.where(taken, 0, left), (row, blocks.sum(jnp.where(taken, moved, 0)))

            rows, masses = lax.scan(take_largest, lax.stop_gradient(moved), length=k)[1]
            return rows.T, nan_where(jnp.isnan(blocks.sum(moved)), masses).T

        return self.over_tiles(on_tile, samples, batch)

    def _checked_moved(self, tile: Tile) -> Array:
        radius = per_class(self.get_radius(), tile.blocks.num_groups, tile.distances.dtype)[:, None]
        return checks.nan_unless(tile.blocks.spread(self.admits(radius)), self.moved(tile, radius))


def per_class(radius: Array, num_classes: int, dtype: Any) -> Array:
    """A radius as `[C]`."""
    return jnp.broadcast_to(jnp.asarray(radius, dtype), (num_classes,))
