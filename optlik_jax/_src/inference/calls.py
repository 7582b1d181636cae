"""What happens on the host around a jitted call: prepare once, and share programs between sizes."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import jax.extend.core
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from optlik_jax._src.core import backend, checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.compiling import Effort, jitted
from optlik_jax._src.core.deferred import vary_together
from optlik_jax._src.core.numerics import jit
from optlik_jax._src.core.pytree import REMEMBERED, replace
from optlik_jax._src.data import queries
from optlik_jax._src.data.resizing import to_standard_size
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.inference.evaluation import Model, prepare
from optlik_jax._src.methods.base import Method

# Takes a model, `[..., m]` queries, and which of them are wanted. Its results start with `[...]`.
RowFunction: TypeAlias = Callable[[Any, Array, Any], Any]

T = TypeVar("T")

_BATCH_SIZES = (1, 16, 64, 256, 1024, 4096)
# The most calls of one size that replace a call of the next.
_MOST_CALLS = 3
# Preparations that one `Samples` keeps, for different metrics or methods.
_MOST_REMEMBERED = 3
# It moved in newer JAX.
_trace_state = (
    getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state
)


class Predicting(Protocol):
    """A pytree that holds a model."""

    def effort(self) -> Effort:
        """See `Model.effort`."""


def read_queries(method: Method, samples: Samples, x: ArrayLike, name: str = "x") -> Any:
    """`as_queries`, with an error where rounding would give this method a wrong answer."""
    given, metric = queries.encoded(samples, x, name), method.ground_metric()
    if metric is not None and metric.sees_offsets:
        queries.require_offsets_fit(samples)
    if metric is not None and metric.tests_equality:
        queries.require_equality_survives(samples, given)
    return queries.centred(samples, given)


def remembered(
    method: Method, samples: Samples, make: Callable[[Method], Any], layout: Any = None
) -> Any:
    """`make(method.preparer())`, kept on the samples, or None if anything in them could change.

    It is no leaf, so whatever rebuilds the samples forgets it. JAX arrays are immutable, so it
    holds for as long as the method has the same ones. Each `layout` over devices has its own.
    """
    preparer = method.preparer()
    leaves, structure = jax.tree.flatten(preparer)
    if not _are_fixed(leaves) or not jax.sharding.get_abstract_mesh().empty:
        return None
    key = structure, layout, checks.float_dtype(float)
    entries = vars(samples).get(REMEMBERED, ())
    for known_key, known_leaves, value in entries:
        if known_key == key and all(map(_are_equal, known_leaves, leaves)):
            return value
    if not _are_fixed(jax.tree.leaves(samples)):
        return None
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        value = make(preparer)
    if not _are_fixed(jax.tree.leaves(value)):  # A metric's function closed over a tracer.
        return None
    vars(samples)[REMEMBERED] = ((key, leaves, value), *entries[: _MOST_REMEMBERED - 1])
    return value


def kept_on(owner: Any, make: Callable[[], T], model_of: Callable[[T], Model]) -> T:
    """`make()`, kept on an immutable object if the model in it can never go out of date."""
    setting = checks.float_dtype(float), jax.sharding.get_abstract_mesh().empty
    known_setting, value = vars(owner).get(REMEMBERED, (None, None))
    if known_setting == setting:
        return value
    value = make()
    model = model_of(value)
    # Other methods may hold a dict of the user's, which can change in place.
    is_closed = model.prepared is not None and model.method.runs_on_kernel(backend.CPU)
    if is_closed and _are_fixed(jax.tree.leaves(value)):
        vars(owner)[REMEMBERED] = setting, value
    return value


def prepared_model(method: Method, samples: Samples) -> Model:
    """The model to evaluate. It has the rows in their order, and perhaps padding after them."""

    def make(preparer: Method) -> Any:
        if len(samples.points.sharding.device_set) > 1 or samples.points.committed:
            standard = replace(samples, schema=None)  # These stay where their owner put them.
        else:
            standard = to_standard_size(replace(samples, schema=None))
        run = jitted(
            prepare, Model(method, standard).effort(4 * standard.points.size), "reused", "backend"
        )
        return standard, run(preparer, standard, True, backend.holding(standard.points))

    found = remembered(method, samples, make)
    return Model(method, *found or (replace(samples, schema=None),))


def over_queries(function: RowFunction, model: Predicting, x: Any) -> Any:
    """Compiles and calls a function in the way that suits where the queries are."""
    if isinstance(x, Array):
        layout = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
        if isinstance(layout, NamedSharding) and _should_split(layout):
            return _on_each_shard(function, layout.mesh, layout.spec, model, x)
    anywhere, flat = jitted(function, Effort.FULL), _Flat.of(model)
    if flat.is_traced or isinstance(x, jax.core.Tracer):
        return anywhere(*vary_together((model, x)), None)
    is_eager = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if is_eager or x.size == 0 or (isinstance(x, Array) and len(x.sharding.device_set) > 1):
        return anywhere(model, x, None)
    return _in_standard_batches(for_concrete(function, model), flat, x)


def for_concrete(function: RowFunction, model: Predicting) -> RowFunction:
    """The jitted function for a model that is not traced."""
    is_top_level = _trace_state() == _top_level()
    return jitted(function, _Flat.of(model).effort if is_top_level else Effort.FULL)


@jax.tree_util.register_pytree_node_class
class _Flat:
    """A model that is flattened once, and that a jitted function receives as the model itself."""

    def __init__(self, model: Predicting) -> None:
        self.leaves, self.structure = jax.tree.flatten(model)
        self.is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in self.leaves)
        self.effort = Effort.FULL if self.is_traced else model.effort()

    @classmethod
    def of(cls, model: Predicting) -> "_Flat":
        if REMEMBERED not in vars(model):
            vars(model)[REMEMBERED] = cls(model)
        return vars(model)[REMEMBERED]

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.leaves, self.structure

    tree_unflatten = staticmethod(jax.tree.unflatten)


@functools.cache
def _top_level() -> Any:
    with jax.core.eval_context():
        return _trace_state()


def _in_standard_batches(function: RowFunction, model: Any, x: Any) -> Any:
    """Pads and trims on the host, where a new size compiles nothing."""
    batch, count = x.shape[:-1], x.size // x.shape[-1]
    size = next((size for size in _BATCH_SIZES if count <= _MOST_CALLS * size), _BATCH_SIZES[-1])
    # Queries that are on a device move only explicitly, as `jax.transfer_guard` may require.
    placed: Callable[[Any], Any] = tuple
    if isinstance(x, Array):
        placed = functools.partial(jax.device_put, device=x.sharding if x.committed else None)
    if batch == (size,):
        return function(model, *placed((x, np.ones(size, bool))))
    rows, parts = jax.device_get(x).reshape(count, -1), []
    for start in range(0, count, size):
        places = np.arange(start, start + size)
        parts.append(
            function(model, *placed((rows[np.minimum(places, count - 1)], places < count)))
        )

    def joined(*pieces: Array) -> Array:
        if isinstance(pieces[0], jax.core.Tracer):  # The call lies inside someone's trace.
            return jax.numpy.concatenate(pieces)[:count].reshape(batch + pieces[0].shape[1:])
        whole = np.concatenate(jax.device_get(pieces))[:count].reshape(batch + pieces[0].shape[1:])
        return jax.device_put(whole, _placement(pieces[0], batch))

    return jax.tree.map(joined, *parts)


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


def _are_fixed(leaves: list[Any]) -> bool:
    return all(isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _are_equal(a: Array, b: Array) -> bool:
    if a is b:
        return True
    if a.is_deleted() or checks.is_traced((a, b)) or (a.shape, a.dtype) != (b.shape, b.dtype):
        return False
    return np.array_equal(*jax.device_get((a, b)))
