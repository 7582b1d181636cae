"""Cuts any number of queries into batches of a few standard sizes, which share their programs."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec, Sharding
from jaxtyping import Bool, Float, Int, PyTree

from optlik_jax._src.core.sizes import ceil_div, pad_rows, previous_power_of_two
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.data.samples import Samples, num_features
from optlik_jax._src.runtime.model import Results
from optlik_jax._src.staging.backend import (
    CPU,
    Backend,
    backend_of,
    is_on_accelerator,
    on_each_backend,
)
from optlik_jax._src.staging.programs import cheap_jit

_SIZES = (1, 16, 64, 256, 1024, 4096)
# Up to this many calls of one size replace a call of the next, which would be mostly padding.
_MAX_CALLS = 3
# Fewer rows than this are answered one at a time.
MIN_BATCHED_ROWS = _MAX_CALLS + 1
# An exported program takes any number of queries in batches of these sizes.
_EXPORTED_SIZE_ON_CPU = 64
_EXPORTED_SIZE = 1024


def size_for(num_rows: float, samples: Samples) -> int:
    """Chooses the batch size for this many queries, which may be infinite."""
    for size in _SIZES:
        if num_rows <= _MAX_CALLS * size:
            break
    if size == 1:
        return size
    backend = backend_of(samples.points)
    if num_features(samples) * size > backend.tile_elements:
        size = min(size, _SIZES[-2])  # Wide rows in the largest batch would leave a CPU's cache.
    return min(size, _largest_size(samples, backend))


def in_batches(
    function: Callable[..., Results], x: Float[AnyArray, "*batch features"], size: int
) -> Results:
    """Calls a jitted `function(rows, wanted)` on batches of one size, and joins its results.

    Rows on an accelerator stay there. Others are padded and joined in NumPy, where a new length
    compiles nothing.
    """
    batch_shape = x.shape[:-1]
    if isinstance(x, np.ndarray) and batch_shape == (size,):  # A server's single row goes this way.
        return function(*padded(x, size))
    sharding = x.sharding if isinstance(x, Array) and x.committed else None

    def placed(arrays: PyTree) -> PyTree:
        # `jax.transfer_guard` may forbid that a call with device arrays moves others by itself.
        return jax.device_put(arrays, sharding) if isinstance(x, Array) else arrays

    if batch_shape == (size,):
        return function(*placed(padded(x, size)))
    starts = range(0, math.prod(batch_shape), size)
    if isinstance(x, Array) and is_on_accelerator(x):
        results = [function(*_take_batch(x, placed(np.int32(start)), size)) for start in starts]
        return jax.tree.map(lambda *pieces: _join_on_device(pieces, batch_shape), *results)
    rows = jax.device_get(x).reshape(-1, x.shape[-1])
    results = [function(*placed(padded(rows[start : start + size], size))) for start in starts]
    return jax.tree.map(lambda *pieces: _join_on_host(pieces, batch_shape), *results)


def padded(
    rows: Float[AnyArray, "rows features"], size: int
) -> tuple[Float[AnyArray, "size features"], Bool[np.ndarray, " size"] | None]:
    """Returns a full batch, and which of its rows are wanted. A batch of one needs no such mask."""
    return pad_rows(rows, size), None if size == 1 else np.arange(size) < len(rows)


def needs_a_loop(x: Float[Array, "*batch features"], samples: Samples) -> bool:
    """Returns whether a program could have too many queries to answer at once."""
    if any(map(jax.export.is_symbolic_dim, x.shape)):
        return True
    return math.prod(x.shape[:-1]) > _largest_size(samples, CPU)


def in_a_loop(
    function: Callable[..., Results], x: Float[Array, "*batch features"], samples: Samples
) -> Results:
    """Is `in_batches` inside a program, so that working memory does not grow with the queries."""
    rows = x.reshape(-1, x.shape[-1])
    num_rows = rows.shape[0]

    def of_unknown_number(backend: Backend) -> Results:
        size = _EXPORTED_SIZE_ON_CPU if backend.is_cpu else _EXPORTED_SIZE
        size = min(size, _largest_size(samples, backend))
        starts = size * jnp.arange(ceil_div(num_rows, size))
        results = lax.map(lambda start: function(*_take_batch(rows, start, size)), starts)
        batch_and_place = jnp.divmod(jnp.arange(num_rows), size)
        return jax.tree.map(lambda result: result[batch_and_place], results)

    def of_known_number(backend: Backend) -> Results:
        num_batches = ceil_div(num_rows, _largest_size(samples, backend))
        if num_batches == 1:
            return function(rows, None)
        size = ceil_div(num_rows, num_batches)
        of_batch = jax.checkpoint(lambda batch: function(batch, None), prevent_cse=False)

        # The results are written in place. The last batch overlaps the one before, with no padding.
        def add_batch(results: Results, start: Array) -> tuple[Results, None]:
            pieces = of_batch(lax.dynamic_slice_in_dim(rows, start, size))
            return jax.tree.map(functools.partial(_write, start), results, pieces), None

        def blank(piece: Array) -> Array:
            return jnp.zeros_like(rows, piece.dtype, shape=(num_rows, *piece.shape[1:]))

        blanks = jax.tree.map(blank, jax.eval_shape(of_batch, rows[:size]))
        return lax.scan(add_batch, blanks, size * jnp.arange(num_batches))[0]

    is_unknown = jax.export.is_symbolic_dim(num_rows)  # As under `jax.export`.
    results = on_each_backend(of_unknown_number if is_unknown else of_known_number)
    return jax.tree.map(lambda result: result.reshape(*x.shape[:-1], *result.shape[1:]), results)


def _write(start: Int[Array, ""], result: Array, piece: Array) -> Array:
    # Flat, the piece is row-major. Else XLA may keep the result transposed, and then copy it.
    piece = lax.optimization_barrier(piece.ravel()).reshape(piece.shape)
    return lax.dynamic_update_slice_in_dim(result, piece, start, 0)


def _largest_size(samples: Samples, backend: Backend) -> int:
    # A class with no samples needs only its place in the result, and no working arrays.
    working_classes = min(samples.num_classes, max(len(samples.points), samples.num_classes // 4))
    numbers_per_query = working_classes + num_features(samples)
    return previous_power_of_two(backend.batch_numbers // numbers_per_query)


@cheap_jit("size")
def _take_batch(
    x: Float[Array, "*batch features"], start: Int[Array, ""], size: int
) -> tuple[Float[Array, "size features"], Bool[Array, " size"] | None]:
    rows = x.reshape(-1, x.shape[-1])
    positions = start + jnp.arange(size)
    wanted = None if size == 1 else positions < rows.shape[0]
    return rows[jnp.minimum(positions, rows.shape[0] - 1)], wanted


@cheap_jit("batch_shape")
def _join_on_device(pieces: tuple[Array, ...], batch_shape: tuple[int, ...]) -> Array:
    joined = jnp.concatenate(pieces)[: math.prod(batch_shape)]
    return joined.reshape((*batch_shape, *joined.shape[1:]))


def _join_on_host(pieces: tuple[Array, ...], batch_shape: tuple[int, ...]) -> Array:
    if isinstance(pieces[0], jax.core.Tracer):  # The call lies inside someone's trace.
        return _join_on_device(pieces, batch_shape)
    joined = np.concatenate(jax.device_get(pieces))[: math.prod(batch_shape)]
    joined = joined.reshape((*batch_shape, *joined.shape[1:]))
    return jax.device_put(joined, _placement_like(pieces[0], batch_shape))


def _placement_like(piece: Array, batch_shape: tuple[int, ...]) -> Sharding | None:
    """Returns where a piece lies, but whole on each device if such a batch cannot be split."""
    sharding = piece.sharding
    if isinstance(sharding, NamedSharding) and not piece.is_fully_replicated:
        num_shards = len(piece) // sharding.shard_shape(piece.shape)[0]
        if len(batch_shape) != 1 or batch_shape[0] % num_shards:
            return NamedSharding(sharding.mesh, PartitionSpec())
    return sharding if piece.committed else None
