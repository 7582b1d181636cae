"""The Wasserstein likelihood from a table of distances."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_unless, nan_where, normalised
from optlik_jax._src.core.types import AnyArray, ArrayLike
from optlik_jax._src.data.validation import as_weights, checked_weights
from optlik_jax._src.grouping.blocks import one_class
from optlik_jax._src.knapsack import table
from optlik_jax._src.knapsack.problem import SKIP, DistanceProblem
from optlik_jax._src.knapsack.table import SolverName
from optlik_jax._src.knapsack.values import budget_for, optimal_values
from optlik_jax._src.staging.axes import automatic_axes
from optlik_jax._src.staging.programs import bounded_jit
from optlik_jax._src.staging.varying import vary_together


def wasserstein_likelihood(
    distances: ArrayLike,
    radius: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    solver: SolverName = "auto",
) -> Float[Array, "*batch"]:
    """Returns the Wasserstein likelihood from distances that you computed yourself.

    Args:
        distances: `[..., N]`, non-negative. Mass at an infinite distance cannot move, and a row
            that holds NaN gets NaN.
        radius: a scalar, or an array that broadcasts with `[...]`.
        weights: `[N]` or `[..., N]`, normalised over the last axis. The default is uniform.
        solver: as for `Wasserstein`.

    Example:
        >>> print(ol.wasserstein_likelihood([[0.0, 1.0], [2.0, 4.0]], 0.25))
        [0.75  0.125]
    """
    table.require(solver)
    distances = _checked_distances(distances, copy=checks.has_tracer((radius, weights)))
    radius = checks.as_nonnegative(radius, "radius", finite=False)
    if weights is not None and checks.as_numbers(weights, "weights").ndim > 1:
        weights = as_weights(weights)
    else:
        weights = checked_weights(weights, distances.shape[-1], distances.dtype)
    _require_shapes_fit(distances.shape, radius.shape, weights.shape)

    values = _solve(distances, radius, weights, solver)
    # Distances on the host may not be a copy, so they must be read before their owner goes on.
    return values if isinstance(distances, Array) else jax.block_until_ready(values)


def _checked_distances(distances: ArrayLike, copy: bool) -> Float[AnyArray, "*batch rows"]:
    distances = checks.as_floats(distances, "distances", copy=copy)
    if distances.ndim == 0 or distances.shape[-1] == 0:
        raise ValueError(f"distances has shape {distances.shape}: its last axis has no samples.")
    # The minimum is the quick test. It is also NaN if a distance is, which is allowed.
    if checks.is_traced(distances):
        return distances
    if not checks.evaluate_in_place(lambda array: array.min(initial=0), distances) >= 0:
        checks.require_each(lambda array: ~(array < 0), distances, "distances", ">= 0")
    return distances


def _require_shapes_fit(
    distances: tuple[int, ...], radius: tuple[int, ...], weights: tuple[int, ...]
) -> None:
    error = ValueError(
        f"distances {distances}, radius {radius} and weights {weights} do not fit together. "
        "They must broadcast as [..., N], [...] and [..., N]."
    )
    if distances[-1] != weights[-1]:
        raise error
    try:
        np.broadcast_shapes(distances[:-1], radius, weights[:-1])
    except ValueError:
        raise error from None


@bounded_jit("solver")
@automatic_axes(
    lambda distances, radius, weights, solver: distances.sum(-1) + radius + weights.sum(-1)
)
def _solve(distances: AnyArray, radius: Array, weights: Array, solver: SolverName) -> Array:
    """Solves each entry of the broadcast batch as one query, with one class."""
    distances, radius, weights = vary_together((jnp.asarray(distances), radius, weights))
    batch_shape = jnp.broadcast_shapes(distances.shape[:-1], radius.shape, weights.shape[:-1])
    num_rows = distances.shape[-1]

    def by_query(array: Array, width: int) -> Array:
        return jnp.broadcast_to(array, (*batch_shape, width)).reshape(math.prod(batch_shape), width)

    is_valid = (radius >= 0) & (jnp.isfinite(weights) & (weights >= 0)).all(-1)
    is_usable = (distances >= 0).all(-1)
    weights = normalised(weights.astype(distances.dtype))
    totals = by_query(weights.sum(-1, keepdims=True), 1)
    budget = budget_for(by_query(radius.astype(distances.dtype)[..., None], 1), totals)
    problem = DistanceProblem(
        distances=by_query(distances, num_rows),
        weights=weights if weights.ndim == 1 else by_query(weights, num_rows),
        budget=jnp.where(by_query(is_usable[..., None], 1), budget, SKIP),
        labels=jnp.zeros(num_rows, jnp.int32),
        blocks=one_class(num_rows),
        solver=solver,
    )
    values = optimal_values(problem, totals).reshape(batch_shape)
    return nan_unless(is_valid, nan_where(~is_usable, values))
