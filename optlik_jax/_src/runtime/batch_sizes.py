"""Answers any number of concrete queries with programs for a few standard batch sizes."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, Sharding
from jaxtyping import Bool, Float, Int, PyTree

from optlik_jax._src.core.backend import backend_of, is_on_accelerator
from optlik_jax._src.core.programs import bounded_jit
from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.runtime.model import Results

_BATCH_SIZES = (1, 16, 64, 256, 1024, 4096)
# Up to this many calls of one size replace a call of the next, which would be mostly padding.
_MAX_CALLS = 3
# Fewer rows than this are answered one at a time.
MIN_BATCHED_ROWS = _MAX_CALLS + 1


def in_standard_batches(
    function: Callable[..., Results], x: Float[AnyArray, "*batch features"], points: AnyArray
) -> Results:
    """Calls a jitted `function(x, wanted)` on batches of a standard size, and joins its results.

    The device that holds the model's `points` decides how large a batch may be.
    """
    *batch_shape, num_features = x.shape
    size = _batch_size(math.prod(batch_shape), num_features, points)
    if batch_shape == [size]:
        return function(*_placed_with(x, (x, _wanted(0, size, size))))
    if isinstance(x, Array) and is_on_accelerator(x):
        return _padded_on_device(function, x, size)
    return _padded_on_host(function, x, size)


def _wanted(start: int, size: int, num_rows: int) -> Bool[np.ndarray, " size"] | None:
    """Marks the rows of a batch that are no padding. A batch of one has none, and needs no mask."""
    return None if size == 1 else np.arange(start, start + size) < num_rows


def _padded_on_host(function: Callable[..., Results], x: AnyArray, size: int) -> Results:
    """Pads and trims in NumPy, where a new length compiles nothing."""
    *batch_shape, num_features = x.shape
    rows = jax.device_get(x).reshape(-1, num_features)
    results = []
    for start in range(0, len(rows), size):
        batch = pad_rows(rows[start : start + size], size)
        wanted = _wanted(start, size, len(rows))
        results.append(function(*_placed_with(x, (batch, wanted))))

    def join(*pieces: Array) -> Array:
        if isinstance(pieces[0], jax.core.Tracer):  # The call lies inside someone's trace.
            return _join(pieces, tuple(batch_shape))
        joined = np.concatenate(jax.device_get(pieces))[: len(rows)]
        joined = joined.reshape((*batch_shape, *joined.shape[1:]))
        return jax.device_put(joined, _placement_like(pieces[0], batch_shape))

    return jax.tree.map(join, *results)


def _padded_on_device(function: Callable[..., Results], x: Array, size: int) -> Results:
    """Pads and trims without waiting for `x`. A new length compiles only those two small steps."""
    starts = range(0, math.prod(x.shape[:-1]), size)
    batches = (_take_batch(x, _placed_with(x, np.int32(start)), size) for start in starts)
    results = [function(rows, None if size == 1 else wanted) for rows, wanted in batches]
    return jax.tree.map(lambda *pieces: _join(pieces, x.shape[:-1]), *results)


@bounded_jit("size")
def _take_batch(
    x: Float[Array, "*batch features"], start: Int[Array, ""], size: int
) -> tuple[Float[Array, "size features"], Bool[Array, " size"]]:
    rows = x.reshape(-1, x.shape[-1])
    positions = start + jnp.arange(size)
    return rows[jnp.minimum(positions, len(rows) - 1)], positions < len(rows)


@bounded_jit("batch_shape")
def _join(pieces: tuple[Array, ...], batch_shape: tuple[int, ...]) -> Array:
    joined = jnp.concatenate(pieces)[: math.prod(batch_shape)]
    return joined.reshape((*batch_shape, *joined.shape[1:]))


def _placed_with(x: AnyArray, arrays: PyTree) -> PyTree:
    """Moves arrays to the queries' device explicitly, as `jax.transfer_guard` may require."""
    if not isinstance(x, Array):
        return arrays
    return jax.device_put(arrays, x.sharding if x.committed else None)


def _batch_size(num_rows: int, num_features: int, points: AnyArray) -> int:
    for size in _BATCH_SIZES[:-1]:
        if num_rows <= _MAX_CALLS * size:
            return size
    # Wide rows in the largest batch would fall out of a CPU's cache.
    is_wide = num_features * _BATCH_SIZES[-1] > backend_of(points).tile_elements
    return _BATCH_SIZES[-2] if is_wide else _BATCH_SIZES[-1]


def _placement_like(piece: Array, batch_shape: list[int]) -> Sharding | None:
    """Returns where a piece lies, but whole on each device if such a batch cannot be split."""
    sharding = piece.sharding
    if isinstance(sharding, NamedSharding) and not piece.is_fully_replicated:
        num_shards = len(piece) // sharding.shard_shape(piece.shape)[0]
        if len(batch_shape) != 1 or batch_shape[0] % num_shards:
            return NamedSharding(sharding.mesh, PartitionSpec())
    return sharding if piece.committed else None
