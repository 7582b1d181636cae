"""Compiles and calls a function of queries, in the way that suits where the queries are."""

import functools
import weakref
from collections.abc import Callable

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import Backend, on_each_backend
from optlik_jax._src.core.programs import Effort, bound, bounded_jit, jitted
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.core.varying import vary_together
from optlik_jax._src.runtime.batch_sizes import in_standard_batches
from optlik_jax._src.runtime.compiling import effort_for, hidden_from_constant_folding
from optlik_jax._src.runtime.meshes import on_mesh
from optlik_jax._src.runtime.model import Model, QueryFunction, Results
from optlik_jax._src.runtime.preparing import is_immutable

# An exported program takes any number of queries in batches of these sizes.
_EXPORTED_BATCH_ON_CPU = 64
_EXPORTED_BATCH = 1024

# The functions that have been bound to each model. Looking at all of a model's leaves again would
# take longer than answering one query.
_BOUND: weakref.WeakKeyDictionary[Model, dict[QueryFunction, Callable]] = (
    weakref.WeakKeyDictionary()
)


def over_queries(
    function: QueryFunction[Results], model: Model, x: Float[AnyArray, "*batch features"]
) -> Results:
    """Returns `function(model, x, None)`, with few compiled programs for all the shapes of `x`."""
    if model.mesh_layout is not None:
        uses_explicit_axes = bool(jax.sharding.get_abstract_mesh().explicit_axes)
        if isinstance(x, Array) or model.mesh_layout.mesh.is_multi_process or uses_explicit_axes:
            return _jitted_in_full(function, model)(model, x, None)
    if any(map(jax.export.is_symbolic_dim, x.shape)):
        return _in_symbolic_batches(function, model, x)
    if isinstance(x, Array) and (sharding := _sharding_to_follow(x)) is not None:
        return _on_each_shard(function, sharding.mesh, sharding.spec, model, x)
    if isinstance(x, jax.core.Tracer) or (model not in _BOUND and checks.has_tracer(model)):
        arguments = vary_together(hidden_from_constant_folding((model, x)))
        return _jitted_in_full(function, model)(*arguments, None)

    is_on_several_devices = isinstance(x, Array) and len(x.sharding.device_set) > 1
    if jax.config.jax_disable_jit or x.size == 0 or is_on_several_devices:  # type: ignore[attr-defined]
        return _jitted_in_full(function, model)(model, x, None)
    return in_standard_batches(bound_to(model, function), x, model.samples.points)


def bound_to(model: Model, function: QueryFunction[Results]) -> Callable[..., Results]:
    """Returns the jitted function of queries and `wanted`, for a model that is not traced."""
    if _trace_state() != _top_level():  # Compiler options are for outermost calls only.
        return bound(_taking(model, function), Effort.FULL, model)
    if function in (functions := _BOUND.get(model, {})):
        return functions[function]
    result = bound(_taking(model, function), effort_for(model), model)
    if is_immutable(model):
        _BOUND[model] = functions | {function: result}
    return result


def _jitted_in_full(function: QueryFunction[Results], model: Model) -> QueryFunction[Results]:
    return jitted(_taking(model, function), Effort.FULL)


def _taking(model: Model, function: QueryFunction[Results]) -> QueryFunction[Results]:
    return function if model.mesh_layout is None else on_mesh(function)


# It moved in newer JAX.
_trace_state = (
    getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state
)


@functools.cache
def _top_level() -> object:
    with jax.core.eval_context():
        return _trace_state()


@bounded_jit("function")
def _in_symbolic_batches(function: QueryFunction[Results], model: Model, x: AnyArray) -> Results:
    """Loops over batches of a fixed size, since under `jax.export` that of `x` may be unknown."""
    rows = x.reshape(-1, x.shape[-1])
    num_rows = rows.shape[0]

    def on_backend(backend: Backend) -> Results:
        size = _EXPORTED_BATCH_ON_CPU if backend.is_cpu else _EXPORTED_BATCH
        positions = size * jnp.arange(ceil_div(num_rows, size))[:, None] + jnp.arange(size)
        batches = (rows[jnp.minimum(positions, num_rows - 1)], positions < num_rows)
        results = lax.map(lambda batch: function(model, *batch), batches)
        batch_and_place = jnp.divmod(jnp.arange(num_rows).reshape(x.shape[:-1]), size)
        return jax.tree.map(lambda result: result[batch_and_place], results)

    return on_each_backend(on_backend)


def _sharding_to_follow(x: Array) -> NamedSharding | None:
    """Returns the sharding of queries that their owner has split, outside any `shard_map`."""
    sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
    if not isinstance(sharding, NamedSharding) or jax.sharding.get_abstract_mesh().manual_axes:
        return None
    is_split = any(axis is not None for axis in sharding.spec)
    return sharding if is_split or sharding.mesh.explicit_axes else None


@bounded_jit("function", "mesh", "spec")
def _on_each_shard(
    function: QueryFunction[Results],
    mesh: Mesh | AbstractMesh,
    spec: PartitionSpec,
    model: Model,
    x: Array,
) -> Results:
    """Has each device answer its own queries. XLA would otherwise gather them for the solver."""
    by_query = PartitionSpec(*tuple(spec)[: x.ndim - 1])
    splits_features = any(axis is not None for axis in tuple(spec)[x.ndim - 1 :])
    if mesh.explicit_axes and splits_features:
        x = jax.sharding.reshard(x, NamedSharding(mesh, by_query))
    return jax.shard_map(
        lambda model, x: function(model, x, None),
        mesh=mesh,
        in_specs=(PartitionSpec(), by_query),
        out_specs=by_query,
        check_vma=False,
    )(model, x)
