"""The traced path from a method, its samples and queries to likelihoods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import Backend, holding
from optlik_jax._src.core.compiling import Effort
from optlik_jax._src.core.numerics import nan_where
from optlik_jax._src.core.pytree import Pytree, assign, replace
from optlik_jax._src.data.samples import Samples, are_valid, blocks_of, coordinates
from optlik_jax._src.methods.base import Batch, Method

# From this many queries in one call, a tree pays for being built.
_MANY_QUERIES = 2048
# Glue code that visits no more numbers than this need not be optimised at all.
_FEW_NUMBERS = 2**19


class Prepared(NamedTuple):
    """What depends on the samples and the method, and not on the queries."""

    valid: Array
    by_method: Any


class Model(Pytree):
    """A method with its samples, and what has been prepared of them, if anything."""

    method: Method
    samples: Samples
    prepared: Prepared | None

    def __init__(self, method: Method, samples: Samples, prepared: Prepared | None = None) -> None:
        assign(self, method=method, samples=samples, prepared=prepared)

    def effort(self, numbers: int | None = None) -> Effort:
        """For compiling a call on concrete arrays, whose glue visits this many numbers."""
        is_ready = self.prepared is not None or numbers is not None
        if not (is_ready and self.method.runs_on_kernel(holding(self.samples.points))):
            return Effort.FULL
        return Effort.LEAST if numbers is not None and numbers <= _FEW_NUMBERS else Effort.LIGHT

    def ready_for(self, batch: Batch) -> tuple["Model", Batch]:
        """Prepared, and in the dtype of the data, which parameters and weights follow."""
        dtype = jnp.result_type(self.samples.points, batch.x, jnp.float32)
        samples = replace(self.samples, points=self.samples.points.astype(dtype))
        prepared = self.prepared
        if prepared is None or dtype != self.samples.points.dtype:
            prepared = prepare(self.method, samples, len(batch.x) >= _MANY_QUERIES)
        return Model(self.method, samples, prepared), batch._replace(x=batch.x.astype(dtype))

    def apply(self, function: Callable[[Method, Samples, Any, Batch], Any], batch: Batch) -> Any:
        """Calls one of the method's functions, and spoils its numbers if the samples are bad."""
        model, batch = self.ready_for(batch)
        assert model.prepared is not None
        valid, prepared = model.prepared
        results = function(model.method, model.samples, prepared, batch)
        return jax.tree.map(lambda r: checks.nan_unless(valid, r) if _is_float(r) else r, results)

    def evaluate(self, batch: Batch, log: bool = True) -> Array:
        """The `[Q, C]` likelihoods, or their logarithms."""
        return self.apply(lambda method, *rest: method.evaluate(*rest, log), batch)

    def on_usable_rows(self, function: Callable[[Batch], Any], x: Array, wanted: Any) -> Any:
        """Extends a function of a batch to `[..., m]` queries, with NaN or -1 for unusable rows.

        Those never enter the function, so they cannot spoil the gradients of the others.
        """
        rows = x.reshape(-1, x.shape[-1])
        usable = (~jnp.isinf(rows) if self.method.takes_gaps() else jnp.isfinite(rows)).all(1)
        # Every shard of the samples has to see the same stand-in.
        stand_in: Any = 0
        if not blocks_of(self.samples).axis and self.method.has_domain():
            stand_in = lax.stop_gradient(coordinates(self.samples)[self.samples.weights.argmax()])
        rows = jnp.where(usable[:, None], rows, stand_in)
        results = function(Batch(rows, wanted=usable if wanted is None else usable & wanted))

        def restored(result: Array) -> Array:
            bad = ~usable.reshape(-1, *[1] * (result.ndim - 1))
            result = nan_where(bad, result) if _is_float(result) else jnp.where(bad, -1, result)
            return result.reshape(*x.shape[:-1], *result.shape[1:])

        return jax.tree.map(restored, results)


def prepare(
    method: Method, samples: Samples, reused: bool, backend: Backend | None = None
) -> Prepared:
    """See `Method.prepare`."""
    valid = are_valid(samples, method.takes_gaps())
    return Prepared(valid, method.prepare(samples, reused, backend))


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)
