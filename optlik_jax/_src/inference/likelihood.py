"""The likelihood of each query under each class."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import one_group
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import jit, nan_where, normalised
from optlik_jax._src.core.primitive import vary_together
from optlik_jax._src.data.samples import Samples, as_samples, checked_weights, in_range, unnamed
from optlik_jax._src.methods.base import Batch, Method, check_method
from optlik_jax._src.runtime import cache, calls, evaluation
from optlik_jax._src.runtime.evaluation import Likelihood
from optlik_jax._src.solvers.knapsack import api as knapsack
from optlik_jax._src.solvers.knapsack.dispatch import SOLVERS
from optlik_jax._src.solvers.knapsack.problem import Problem, Queries


def likelihood(method: Method, samples: Samples | ArrayLike, x: ArrayLike) -> Array:
    """The largest mass that a distribution near each class's samples puts on `x`.

    This is a bound on probability mass, not a density: it does not integrate to 1.

    Args:
        method: what "near" means, such as `Wasserstein(radius)`.
        samples: `Samples`, or an array of unlabelled points.
        x: queries, `[..., m]`. A query that holds NaN or infinity gets NaN.

    Returns:
        `[..., C]`, or `[...]` for unlabelled samples. A class with no samples gets 0.

    Example:
        >>> samples = ol.Samples([0.0, 1.0, 4.0], labels=[0, 0, 1])
        >>> print(ol.likelihood(ol.Wasserstein(0.25), samples, 0.0))
        [0.75   0.0625]
    """
    return calls.over_queries(_likelihood, *_checked(method, samples, x))


def log_likelihood(method: Method, samples: Samples | ArrayLike, x: ArrayLike) -> Array:
    """The logarithm of `likelihood`, with finite gradients where it is minus infinity.

    Example:
        >>> print(ol.log_likelihood(ol.Wasserstein(0.0), [0.0], [0.0, 1.0]))
        [  0. -inf]
    """
    return calls.over_queries(_log_likelihood, *_checked(method, samples, x))


def moved_mass(method: Method, samples: Samples | ArrayLike, x: ArrayLike) -> Array:
    """The mass that each sample gives to `x` in the optimal measure (Propositions 2.2 and 4.2).

    That measure keeps `w_j - moved_j` at sample `j` and puts the rest on `x`. The entries of a
    class add up to its likelihood, so they show which samples support a prediction.

    Args:
        method: `Wasserstein` or a divergence. Other methods have no such measure.
        samples: `Samples`, or an array of unlabelled points.
        x: queries, `[..., m]`.

    Returns:
        `[..., N]`, in the order in which the samples were given.

    Example:
        >>> print(ol.moved_mass(ol.Wasserstein(0.25), [1.0, 0.0], 0.0))
        [0.25 0.5 ]
    """
    return calls.over_queries(_moved_mass, *_checked(method, samples, x, prepare=False))


def wasserstein_likelihood(
    distances: ArrayLike,
    radius: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    solver: str = "auto",
) -> Array:
    """The Wasserstein likelihood from distances that you computed yourself.

    Args:
        distances: `[..., N]`, non-negative. Mass at an infinite distance cannot move, and a row
            that holds NaN gets NaN.
        radius: a scalar, or an array that broadcasts with `[...]`.
        weights: `[N]` or `[..., N]`, normalised over the last axis. The default is uniform.
        solver: as for `Wasserstein`.

    Returns:
        `[...]`.

    Example:
        >>> print(ol.wasserstein_likelihood([[0.0, 1.0], [2.0, 4.0]], 0.25))
        [0.75  0.125]
    """
    checks.require_option(solver, "solver", SOLVERS)
    distances = checks.as_floats(distances, "distances", copy=False)
    if distances.ndim == 0 or distances.shape[-1] == 0:
        raise ValueError(f"distances has shape {distances.shape}: its last axis has no samples.")
    if not checks.is_traced(distances) and not np.asarray(distances).min(initial=0) >= 0:
        checks.require(~(np.asarray(distances) < 0), distances, "distances", ">= 0")
    radius = checks.as_nonnegative(radius, "radius", finite=False)
    num_samples = distances.shape[-1]
    if weights is None or np.ndim(weights := checks.as_numbers(weights, "weights")) < 2:
        weights = checked_weights(weights, num_samples, distances.dtype)
    else:
        weights = checks.as_nonnegative(in_range(weights), "weights")
    try:
        shape = np.broadcast_shapes(distances.shape, weights.shape, (*radius.shape, 1))
    except ValueError:
        shape = ()
    if not shape[-1:] == weights.shape[-1:] == (num_samples,):
        raise ValueError(
            f"distances {distances.shape}, radius {radius.shape} and weights {weights.shape} do "
            "not fit together. They must broadcast as [..., N], [...] and [..., N]."
        )
    values = _from_distances(distances, radius, weights, solver)
    # Distances on the host were not copied, so they must be read before their owner goes on.
    return values if isinstance(distances, Array) else jax.block_until_ready(values)


def _checked(
    method: Method, samples: Samples | ArrayLike, x: ArrayLike, prepare: bool = True
) -> tuple[Likelihood, Array]:
    # A plain array becomes new samples at each call, so nothing prepared would be used again.
    prepare &= isinstance(samples, Samples)
    samples = as_samples(samples)
    check_method(method, samples)
    x = calls.read_queries(method, samples, x)
    if prepare:
        return cache.prepared_likelihood(method, samples), x
    return Likelihood(method, unnamed(samples)), x


def _values(model: Likelihood, x: Array, wanted: Array | None, log: bool) -> Array:
    values = evaluation.on_usable_rows(
        model, lambda batch: evaluation.evaluate(model, batch, log), x, wanted
    )
    return values[..., 0] if model.samples.labels is None else values


def _likelihood(model: Likelihood, x: Array, wanted: Array | None) -> Array:
    return _values(model, x, wanted, log=False)


def _log_likelihood(model: Likelihood, x: Array, wanted: Array | None) -> Array:
    return _values(model, x, wanted, log=True)


def _moved_mass(model: Likelihood, x: Array, wanted: Array | None) -> Array:
    def of_batch(batch: Batch) -> Array:
        return evaluation.apply(model, lambda s, _, b: model.method.moved_mass(s, b.x), batch)

    return evaluation.on_usable_rows(model, of_batch, x, wanted)


@jit("solver")
def _from_distances(distances: Array, radius: Array, weights: Array, solver: str) -> Array:
    distances, radius, weights = vary_together((distances, radius, weights))
    *batch, num_samples = jnp.broadcast_shapes(distances.shape, weights.shape, (*radius.shape, 1))
    count, dtype = math.prod(batch), distances.dtype

    def as_rows(array: Array) -> Array:
        return jnp.broadcast_to(array, (*batch, num_samples)).reshape(count, num_samples)

    valid = (radius >= 0) & (jnp.isfinite(weights) & (weights >= 0)).all(-1)
    weights = normalised(weights.astype(dtype))
    totals = jnp.broadcast_to(weights.sum(-1), batch).reshape(count, 1)
    budget = knapsack.budget(
        jnp.broadcast_to(radius.astype(dtype), batch).reshape(count, 1), totals
    )
    usable = (distances >= 0).all(-1)
    budget = jnp.where(jnp.broadcast_to(usable, batch).reshape(count, 1), budget, -1)
    own_weights = as_rows(weights) if weights.ndim > 1 else None
    queries = Queries(as_rows(distances), jnp.full(count, -1, jnp.int32), budget, own_weights)
    problem = Problem(
        queries, None if weights.ndim > 1 else weights, one_group(num_samples), solver
    )
    values = knapsack.value(problem, totals).reshape(batch)
    return checks.nan_unless(valid, nan_where(~usable, values))
