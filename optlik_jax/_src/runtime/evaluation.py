"""The traced path from a method, its samples and queries to likelihoods."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.numerics import nan_where
from optlik_jax._src.core.primitive import not_on_tpu_if_wide
from optlik_jax._src.core.pytree import Pytree, assign, replace
from optlik_jax._src.data.samples import Samples, are_valid, blocks_of, coordinates
from optlik_jax._src.methods.base import Batch, Method

# From this many queries in one call, a tree pays for being built.
_MANY_QUERIES = 2048


class Preparation(NamedTuple):
    """What depends on the samples and the method, and not on the queries."""

    valid: Array
    by_method: Any


class Likelihood(Pytree):
    """A method with its samples. Without a `preparation`, each call makes its own."""

    method: Method
    samples: Samples
    preparation: Preparation | None

    def __init__(
        self, method: Method, samples: Samples, preparation: Preparation | None = None
    ) -> None:
        assign(self, method=method, samples=samples, preparation=preparation)


def preparation_of(
    method: Method, samples: Samples, reused: bool, backend: Backend | None = None
) -> Preparation:
    """See `Method.prepare`."""
    valid = are_valid(samples, method.takes_gaps())
    return Preparation(valid, method.prepare(samples, reused, backend))


def apply(model: Likelihood, function: Callable[[Samples, Any, Batch], Any], batch: Batch) -> Any:
    """Calls one of the method's functions, and spoils its numbers if the samples are bad."""
    # Parameters and weights follow the dtype of the data.
    dtype = jnp.result_type(model.samples.points, batch.x, jnp.float32)
    samples = replace(model.samples, points=model.samples.points.astype(dtype))
    found = model.preparation
    if found is None or dtype != model.samples.points.dtype:
        found = preparation_of(model.method, samples, len(batch.x) >= _MANY_QUERIES)
    results = function(
        samples, found.by_method, batch._replace(x=not_on_tpu_if_wide(batch.x.astype(dtype)))
    )
    return jax.tree.map(lambda r: checks.nan_unless(found.valid, r) if _is_float(r) else r, results)


def evaluate(model: Likelihood, batch: Batch, log: bool = True) -> Array:
    """The `[Q, C]` likelihoods, or their logarithms."""
    return apply(model, functools.partial(model.method.evaluate, log=log), batch)


def on_usable_rows(
    model: Likelihood, function: Callable[[Batch], Any], x: Array, wanted: Any
) -> Any:
    """Extends a function of a batch to `[..., m]` queries, with NaN or -1 for unusable rows.

    Those never enter the function, so they cannot spoil the gradients of the others.
    """
    rows = x.reshape(-1, x.shape[-1])
    usable = (~jnp.isinf(rows) if model.method.takes_gaps() else jnp.isfinite(rows)).all(1)
    # Every shard of the samples has to see the same stand-in.
    stand_in: Any = 0
    if not blocks_of(model.samples).axis and model.method.has_domain():
        stand_in = lax.stop_gradient(coordinates(model.samples)[model.samples.weights.argmax()])
    rows = jnp.where(usable[:, None], rows, stand_in)
    results = function(Batch(rows, wanted=usable if wanted is None else usable & wanted))

    def restored(result: Array) -> Array:
        bad = ~usable.reshape(-1, *[1] * (result.ndim - 1))
        result = nan_where(bad, result) if _is_float(result) else jnp.where(bad, -1, result)
        return result.reshape(*x.shape[:-1], *result.shape[1:])

    return jax.tree.map(restored, results)


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)
