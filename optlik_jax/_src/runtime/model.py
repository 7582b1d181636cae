"""A method with its samples, and the traced path from queries to its answers."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_unless, nan_where
from optlik_jax._src.core.pytree import PyTreeNode, set_fields, static
from optlik_jax._src.data.arrays import SampleArrays, are_valid
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.parameters import sees_offsets, takes_missing
from optlik_jax._src.runtime.inputs import to_arrays
from optlik_jax._src.staging.axes import automatic_axes
from optlik_jax._src.staging.backend import Backend
from optlik_jax._src.staging.primitive import refuse_float64_on_tpu

# A pytree of arrays that have the queries on their leading axes.
Results = TypeVar("Results")
# What a compiled call computes. It takes a model and a `Batch`.
QueryFunction: TypeAlias = Callable[..., Results]
Axes: TypeAlias = tuple[str, ...]

# From this many queries in one call, a search tree pays for being built.
_MANY_QUERIES = 2048


class Preparation(NamedTuple):
    """What depends on the samples and the method, and not on the queries. Checkpoints hold it.

    Attributes:
        valid: whether the samples keep their rules. Traced ones could not raise an error.
        by_method: what `Method.prepare` returned.
    """

    valid: Bool[Array, "*shards"]
    by_method: PyTree


@dataclasses.dataclass(frozen=True)
class MeshLayout:
    """The mesh axes over which a model's queries and its samples are split."""

    mesh: Mesh
    query_axes: Axes
    sample_axes: Axes


class Model(PyTreeNode):
    """What every compiled call takes: plain or prepared, on one device or on a mesh.

    Attributes:
        method: how likelihoods are computed.
        samples: from what.
        preparation: None if each call makes its own, so that every gradient reaches the samples.
            On a mesh it has a leading axis, with an entry for each shard of the samples.
        mesh_layout: None unless the model is sharded.
        prior: that of a classifier, or None.
        temperature: likewise.
    """

    method: Method
    samples: Samples
    preparation: Preparation | None
    mesh_layout: MeshLayout | None = static()
    prior: Float[Array, " classes"] | None
    temperature: Float[Array, ""] | None

    def __init__(
        self,
        method: Method,
        samples: Samples,
        preparation: Preparation | None = None,
        mesh_layout: MeshLayout | None = None,
    ) -> None:
        set_fields(self, method=method, samples=samples, preparation=preparation)
        set_fields(self, mesh_layout=mesh_layout, prior=None, temperature=None)


@automatic_axes()
def prepare_samples(
    method: Method, samples: Samples, reused: bool, backend: Backend | None = None
) -> Preparation:
    """Checks the samples, and has the method prepare them. See `Method.prepare`."""
    return _prepare(*to_arrays(method, samples, samples.points.dtype), reused, backend)


def call_method(
    model: Model, function: Callable[[Method, SampleArrays, PyTree, Batch], Results], batch: Batch
) -> Results:
    """Calls a function of the method, the samples, the state and a batch, all in one dtype.

    Its floats become NaN if the samples are not valid.
    """
    dtype = jnp.result_type(model.samples.points, batch.x, jnp.float32)
    method, samples = to_arrays(model.method, model.samples, dtype)
    preparation = model.preparation
    if preparation is None or dtype != model.samples.points.dtype:
        preparation = _prepare(method, samples, len(batch.x) >= _MANY_QUERIES, None)

    batch = batch._replace(x=refuse_float64_on_tpu(jnp.asarray(batch.x, dtype)))
    if batch.left_out is not None:
        batch = batch._replace(
            left_out=samples.blocks.on_this_shard(batch.left_out, len(samples.labels))
        )
    results = function(method, samples, preparation.by_method, batch)
    return jax.tree.map(
        lambda result: nan_unless(preparation.valid, result) if _is_float(result) else result,
        results,
    )


def log_likelihoods(model: Model, batch: Batch) -> Float[Array, "queries classes"]:
    """Returns the log-likelihood of each query under each class."""
    return call_method(model, type(model.method).log_likelihood, batch)


def samples_as_queries(model: Model) -> Float[Array, "rows features"]:
    """Returns the model's own samples, as `read_queries` would give them."""
    _, samples = to_arrays(model.method, model.samples, model.samples.points.dtype)
    return samples.points


def on_usable_rows(
    function: QueryFunction[Results],
    model: Model,
    x: Float[Array, "*batch features"],
    wanted: Bool[Array, " queries"] | None,
    takes_empty_rows: bool = False,
) -> Results:
    """Extends a function of a batch to queries of any shape, with NaN or -1 for unusable ones.

    Those never enter the function, so they cannot spoil the gradients of the others. If the
    function takes empty rows, it is told which those are, and answers for them.
    """
    rows = x.reshape(-1, x.shape[-1])
    is_usable = checks.usable_rows(rows, takes_missing(model.method))
    is_empty = jnp.isnan(rows).all(1) if takes_empty_rows else None
    rows = jnp.where(is_usable[:, None], rows, _stand_in(model))
    wanted = is_usable if wanted is None else is_usable & wanted
    results = function(model, Batch(rows, wanted=wanted, is_empty=is_empty))
    if is_empty is not None:
        is_usable |= is_empty

    def finish(result: Array) -> Array:
        is_bad = ~is_usable.reshape(-1, *[1] * (result.ndim - 1))
        result = nan_where(is_bad, result) if _is_float(result) else jnp.where(is_bad, -1, result)
        return result.reshape(*x.shape[:-1], *result.shape[1:])

    return jax.tree.map(finish, results)


def _stand_in(model: Model) -> Float[Array, " features"] | int:
    """Returns a harmless query. A user's metric may be undefined at 0, but not at a sample."""
    blocks = model.samples.blocks
    # Every shard of the samples has to see the same query.
    if not sees_offsets(model.method) or (blocks is not None and blocks.mesh_axes):
        return 0
    return lax.stop_gradient(samples_as_queries(model)[model.samples.weights.argmax()])


def _prepare(
    method: Method, samples: SampleArrays, reused: bool, backend: Backend | None
) -> Preparation:
    valid = are_valid(samples, takes_missing(method))
    return Preparation(valid, method.prepare(samples, reused, backend))


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)
