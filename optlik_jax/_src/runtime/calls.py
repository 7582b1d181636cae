"""Compiles and calls a function of queries, with few programs for all the batch sizes."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from optlik_jax._src.core import backend, checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import jit
from optlik_jax._src.core.primitive import vary_together
from optlik_jax._src.data import queries
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.methods.base import Method
from optlik_jax._src.runtime.compiling import Effort, effort_for, jitted
from optlik_jax._src.runtime.evaluation import Likelihood

# Takes a model, `[..., m]` queries, and which of them are wanted. Its results start with `[...]`.
RowFunction: TypeAlias = Callable[[Any, Array, Any], Any]

_BATCH_SIZES = (1, 16, 64, 256, 1024, 4096)
# The most calls of one size that replace a call of the next.
_MOST_CALLS = 3
# An exported program takes any number of queries in batches of these sizes.
_EXPORTED_ON_CPU, _EXPORTED_ELSEWHERE = 64, 1024
# It moved in newer JAX.
_trace_state = (
    getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state
)


def read_queries(method: Method, samples: Samples, x: ArrayLike, name: str = "x") -> Any:
    """Queries as `[..., m]` floats, or an error if rounding would give a wrong answer."""
    given, metric = queries.encoded(samples, x, name), method.ground_metric()
    if metric is not None and metric.sees_offsets:
        queries.require_offsets_fit(samples)
    if metric is not None and metric.tests_equality:
        queries.require_equality_survives(samples, given)
    return queries.centred(samples, given)


def over_queries(function: RowFunction, model: Likelihood, x: Any) -> Any:
    """Compiles and calls a function in the way that suits where the queries are."""
    if any(map(jax.export.is_symbolic_dim, x.shape)):
        return _in_symbolic_batches(function, model, x)
    if isinstance(x, Array):
        layout = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
        if isinstance(layout, NamedSharding) and _should_split(layout):
            return _on_each_shard(function, layout.mesh, layout.spec, model, x)
    anywhere = jitted(function, Effort.FULL)
    if checks.has_tracer((model, x)):
        return anywhere(*vary_together((model, x)), None)
    is_eager = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if is_eager or x.size == 0 or (isinstance(x, Array) and len(x.sharding.device_set) > 1):
        return anywhere(model, x, None)
    return _in_standard_batches(for_concrete(function, model), model, x)


def for_concrete(function: RowFunction, model: Likelihood) -> RowFunction:
    """The jitted function for a model that is not traced."""
    return jitted(function, effort_for(model) if _trace_state() == _top_level() else Effort.FULL)


@jit("function")
def _in_symbolic_batches(function: RowFunction, model: Likelihood, x: Array) -> Any:
    """Under `jax.export` the number of queries is unknown, and the solvers need to know theirs."""
    rows = x.reshape(-1, x.shape[-1])
    count = rows.shape[0]

    def on_backend(chosen: backend.Backend) -> Any:
        size = _EXPORTED_ON_CPU if chosen.is_cpu else _EXPORTED_ELSEWHERE
        places = size * jnp.arange((count + size - 1) // size)[:, None] + jnp.arange(size)
        batches = rows[jnp.minimum(places, count - 1)], places < count
        found = jax.lax.map(lambda batch: function(model, *batch), batches)
        own = jnp.divmod(jnp.arange(count).reshape(x.shape[:-1]), size)
        return jax.tree.map(lambda result: result[own], found)

    return backend.on_each_backend(on_backend)


@functools.cache
def _top_level() -> Any:
    with jax.core.eval_context():
        return _trace_state()


def _in_standard_batches(function: RowFunction, model: Any, x: Any) -> Any:
    """Pads and trims on the host, where a new size compiles nothing."""
    batch, count = x.shape[:-1], x.size // x.shape[-1]
    size = _batch_size(count, x.shape[-1], backend.holding(model.samples.points))
    # Queries that are on a device move only explicitly, as `jax.transfer_guard` may require.
    placed: Callable[[Any], Any] = tuple
    if isinstance(x, Array):
        placed = functools.partial(jax.device_put, device=x.sharding if x.committed else None)
    if batch == (size,):
        return function(model, *placed((x, np.ones(size, bool))))
    rows, parts = jax.device_get(x).reshape(count, -1), []
    for start in range(0, count, size):
        places = np.arange(start, start + size)
        own = rows[start : start + size]
        own = own if len(own) == size else rows[np.minimum(places, count - 1)]
        parts.append(function(model, *placed((own, places < count))))

    def joined(*pieces: Array) -> Array:
        if isinstance(pieces[0], jax.core.Tracer):  # The call lies inside someone's trace.
            return jnp.concatenate(pieces)[:count].reshape(batch + pieces[0].shape[1:])
        whole = np.concatenate(jax.device_get(pieces))[:count].reshape(batch + pieces[0].shape[1:])
        return jax.device_put(whole, _placement(pieces[0], batch))

    return jax.tree.map(joined, *parts)


def _batch_size(count: int, features: int, chosen: backend.Backend) -> int:
    # Wide rows in the largest batch would fall out of a CPU's cache.
    is_wide = features * _BATCH_SIZES[-1] > chosen.tile_numbers
    sizes = _BATCH_SIZES[:-1] if is_wide else _BATCH_SIZES
    return next((size for size in sizes if count <= _MOST_CALLS * size), sizes[-1])


def _placement(piece: Array, batch: tuple[int, ...]) -> Any:
    """Where a piece lies, but whole on each device if a batch of this shape cannot be split."""
    layout = piece.sharding
    if isinstance(layout, NamedSharding) and not piece.is_fully_replicated:
        shards = len(piece) // layout.shard_shape(piece.shape)[0]
        if len(batch) != 1 or batch[0] % shards:
            return NamedSharding(layout.mesh, PartitionSpec())
    return layout if piece.committed else None


def _should_split(layout: NamedSharding) -> bool:
    mesh = layout.mesh
    if jax.sharding.get_abstract_mesh().manual_axes:
        return False
    return bool(mesh.explicit_axes) or any(axis is not None for axis in layout.spec)


@jit("function", "mesh", "spec")
def _on_each_shard(function: RowFunction, mesh: Any, spec: Any, model: Any, x: Array) -> Any:
    by_query = PartitionSpec(*tuple(spec)[: x.ndim - 1])
    if mesh.explicit_axes and any(axis is not None for axis in tuple(spec)[x.ndim - 1 :]):
        x = jax.sharding.reshard(x, NamedSharding(mesh, by_query))
    return jax.shard_map(
        lambda model, x: function(model, x, None),
        mesh=mesh,
        in_specs=(PartitionSpec(), by_query),
        out_specs=by_query,
        check_vma=False,
    )(model, x)
