"""Answers any number of concrete queries with programs for a few standard batch sizes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, Sharding
from jaxtyping import Float

from optlik_jax._src.core.backend import Backend, backend_of
from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.runtime.model import Model, QueryFunction, Results

_BATCH_SIZES = (1, 16, 64, 256, 1024, 4096)
# Up to this many calls of one size replace a call of the next, which would be mostly padding.
_MAX_CALLS = 3


def in_standard_batches(
    function: QueryFunction[Results], model: Model, x: Float[AnyArray, "*batch features"]
) -> Results:
    """Calls a jitted function. It pads and trims on the host, where a new size compiles nothing."""
    *batch_shape, num_features = x.shape
    num_rows = math.prod(batch_shape)
    size = _batch_size(num_rows, num_features, backend_of(model.samples.points))

    def call(rows: AnyArray, wanted: np.ndarray) -> Results:
        if isinstance(x, Array):  # `jax.transfer_guard` may forbid an implicit move back.
            rows, wanted = jax.device_put((rows, wanted), x.sharding if x.committed else None)
        return function(model, rows, wanted)

    if batch_shape == [size]:
        return call(x, np.ones(size, bool))
    rows = jax.device_get(x).reshape(num_rows, num_features)
    results = [
        call(pad_rows(rows[start : start + size], size), np.arange(start, start + size) < num_rows)
        for start in range(0, num_rows, size)
    ]

    def join(*pieces: Array) -> Array:
        shape = (*batch_shape, *pieces[0].shape[1:])
        if isinstance(pieces[0], jax.core.Tracer):  # The call lies inside someone's trace.
            return jnp.concatenate(pieces)[:num_rows].reshape(shape)
        joined = np.concatenate(jax.device_get(pieces))[:num_rows].reshape(shape)
        return jax.device_put(joined, _placement_like(pieces[0], batch_shape))

    return jax.tree.map(join, *results)


def _batch_size(num_rows: int, num_features: int, backend: Backend) -> int:
    # Wide rows in the largest batch would fall out of a CPU's cache.
    is_wide = num_features * _BATCH_SIZES[-1] > backend.tile_elements
    sizes = _BATCH_SIZES[:-1] if is_wide else _BATCH_SIZES
    return next((size for size in sizes if num_rows <= _MAX_CALLS * size), sizes[-1])


def _placement_like(piece: Array, batch_shape: list[int]) -> Sharding | None:
    """Returns where a piece lies, but whole on each device if such a batch cannot be split."""
    sharding = piece.sharding
    if isinstance(sharding, NamedSharding) and not piece.is_fully_replicated:
        num_shards = len(piece) // sharding.shard_shape(piece.shape)[0]
        if len(batch_shape) != 1 or batch_shape[0] % num_shards:
            return NamedSharding(sharding.mesh, PartitionSpec())
    return sharding if piece.committed else None
