"""Reads samples on the host, one shard at a time, wherever they lie."""

from collections.abc import Callable, Iterator

import numpy as np
from jax import Array
from jax.experimental.multihost_utils import process_allgather
from jaxtyping import Int, Shaped

from optlik_jax._src.data.resizing import map_rows
from optlik_jax._src.data.samples import Samples, are_split


def read_rows(
    function: Callable[[Samples], object],
    samples: Samples,
    rows: Int[np.ndarray, " chosen"] | None = None,
) -> Shaped[np.ndarray, " chosen *rest"]:
    """Returns what a function gives for some rows, or all. Every process has to call it alike."""
    if not are_split(samples):
        values = np.asarray(function(samples))
        return values if rows is None else values[rows]

    rows = np.arange(len(samples.points)) if rows is None else rows
    result = np.empty(0)
    for place, (start, shard) in enumerate(_local_shards(samples)):
        values = np.asarray(function(shard))
        if place == 0:
            result = np.zeros((len(rows), *values.shape[1:]), values.dtype)
        is_here = (start <= rows) & (rows < start + len(values))
        result[is_here] = values[rows[is_here] - start]
    if samples.points.is_fully_addressable:
        return result
    # Each process has zeros for the others' rows. As bytes, no dtype is narrowed on the way.
    return np.bitwise_or.reduce(process_allgather(result.view(np.uint8))).view(result.dtype)


def read_labels_and_weights(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Returns those of every row."""
    labels = read_rows(lambda shard: shard.labels, samples)
    return labels, read_rows(lambda shard: shard.weights, samples)


def _local_shards(samples: Samples) -> Iterator[tuple[int, Samples]]:
    """Yields each shard that this process holds, after the position of its first row."""

    def by_start(array: Array) -> dict[int, Array]:
        return {shard.index[0].start or 0: shard.data for shard in array.addressable_shards}

    for start in by_start(samples.points):
        yield start, map_rows(lambda array: by_start(array)[start], samples)  # type: ignore[arg-type]  # noqa: B023
