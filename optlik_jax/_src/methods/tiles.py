"""Writes out the distances to the samples for one tile of queries at a time."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array
from jaxtyping import Bool, Float

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.methods.base import Batch
from optlik_jax._src.methods.class_factors import with_class_factors
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.solvers.distances.tile import Tile
from optlik_jax._src.staging.backend import Backend, on_each_backend
from optlik_jax._src.staging.tiling import map_tiles, tile_size

# A pytree of arrays that have the queries on their first axis.
Results = TypeVar("Results")


def map_distances(
    function: Callable[[Float[Array, "rows queries"], Batch, Backend], Results],
    metric: GroundMetric,
    points: Float[Array, "rows features"],
    used: Bool[Array, " rows"],
    batch: Batch,
) -> Results:
    """Calls a function on the distances of each part of a batch, and joins its results."""

    def on_backend(backend: Backend) -> Results:
        distances_to = metric.distances_from(points, used, backend)
        size = tile_size(backend, len(points))
        return map_tiles(lambda part: function(distances_to(part.x), part, backend), batch, size)

    return on_each_backend(on_backend, len(points) * len(batch.x))


def map_class_tiles(
    function: Callable[[Tile], Results], metric: GroundMetric, samples: SampleArrays, batch: Batch
) -> Results:
    """Like `map_distances`, with the rows in their classes' blocks. A row left out has weight 0."""
    blocks = samples.blocks
    weights = blocks.pack_weights(samples.weights)

    def on_distances(distances: Array, part: Batch, backend: Backend) -> Results:
        kept_weights = weights
        if part.left_out is not None:
            kept_weights = weights * (blocks.slots[..., None] != part.left_out)
        distances = distances.reshape(*blocks.slots.shape, len(part.x))
        if part.class_factors is not None:
            distances *= blocks.spread(part.class_factors.T)
        return function(
            Tile(distances, kept_weights, replace(blocks, use_scatter=backend.use_scatter))
        )

    points = samples.points[blocks.rows.ravel()]
    batch = with_class_factors(batch, metric, samples)
    return map_distances(on_distances, metric, points, weights.ravel() > 0, batch)
