"""The likelihood of each query under each class."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import one_group
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.tiling import map_tiles
from optlik_jax._src.data.samples import (
    Samples,
    are_valid,
    as_queries,
    as_samples,
    blocks_of,
    checked_weights,
    coordinates,
)
from optlik_jax._src.methods.base import Method, check_method
from optlik_jax._src.solvers.knapsack import api as knapsack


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
    return _likelihood(*_checked(method, samples, x), log=False)


def log_likelihood(method: Method, samples: Samples | ArrayLike, x: ArrayLike) -> Array:
    """The logarithm of `likelihood`, with finite gradients where it is minus infinity.

    Example:
        >>> print(ol.log_likelihood(ol.Wasserstein(0.0), [0.0], [0.0, 1.0]))
        [  0. -inf]
    """
    return _likelihood(*_checked(method, samples, x), log=True)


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
    return _moved_mass(*_checked(method, samples, x))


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
        solver: `"auto"`, `"sort"` or `"search"`, as for `Wasserstein`.

    Returns:
        `[...]`.

    Example:
        >>> print(ol.wasserstein_likelihood([[0.0, 1.0], [2.0, 4.0]], 0.25))
        [0.75  0.125]
    """
    checks.require_option(solver, "solver", knapsack.SOLVERS)
    distances = checks.as_floats(distances, "distances")
    if distances.ndim == 0 or distances.shape[-1] == 0:
        raise ValueError(f"distances has shape {distances.shape}: its last axis has no samples.")
    if not checks.is_traced(distances):
        checks.require(~(np.asarray(distances) < 0), distances, "distances", ">= 0")
    radius = checks.as_nonnegative(radius, "radius", finite=False)
    num_samples = distances.shape[-1]
    if weights is None or np.ndim(weights := checks.as_numbers(weights, "weights")) < 2:
        weights = checked_weights(weights, num_samples, distances.dtype)
    else:
        weights = checks.as_nonnegative(weights, "weights")
    try:
        shape = np.broadcast_shapes(distances.shape, weights.shape, (*radius.shape, 1))
    except ValueError:
        shape = ()
    if not shape[-1:] == weights.shape[-1:] == (num_samples,):
        raise ValueError(
            f"distances {distances.shape}, radius {radius.shape} and weights {weights.shape} do "
            "not fit together. They must broadcast as [..., N], [...] and [..., N]."
        )
    return _from_distances(distances, radius, weights, solver)


def evaluate(
    method: Method,
    samples: Samples,
    summary: Any,
    x: Array,
    *,
    log: bool = True,
    left_out: Array | None = None,
) -> Array:
    """The `[Q, C]` values for `[Q, m]` finite queries, each without its row of `left_out`."""
    samples, x = in_common_dtype(samples, x)
    summary = method.summarise(samples) if summary is None else summary
    on_tile = method.bind(samples, summary, log)
    values = map_tiles(lambda tile: on_tile(*tile), (x, left_out), method.width(samples))
    return checks.nan_unless(are_valid(samples), values)


def on_finite_rows(function: Callable[[Array], Array], samples: Samples, x: Array) -> Array:
    """Extends a function of `[Q, m]` finite queries to `[..., m]`, with NaN for the others.

    Bad rows never enter the function, so they cannot spoil the gradients of the good ones.
    """
    rows = x.reshape(-1, x.shape[-1])
    finite = jnp.isfinite(rows).all(1, keepdims=True)
    # Every shard of the samples has to see the same stand-in.
    stand_in = 0 if blocks_of(samples).axis else lax.stop_gradient(coordinates(samples)[0])
    results = jnp.where(finite, function(jnp.where(finite, rows, stand_in)), jnp.nan)
    return results.reshape(*x.shape[:-1], results.shape[-1])


def in_common_dtype(samples: Samples, x: Array) -> tuple[Samples, Array]:
    """The data decides the precision. Parameters and weights follow it."""
    dtype = jnp.result_type(samples.points, x, jnp.float32)
    return replace(samples, points=samples.points.astype(dtype)), x.astype(dtype)


def _checked(
    method: Method, samples: Samples | ArrayLike, x: ArrayLike
) -> tuple[Method, Samples, Array]:
    samples = as_samples(samples)
    check_method(method, samples)
    return method, samples, as_queries(samples, x)


@functools.partial(jax.jit, static_argnames="log")
def _likelihood(method: Method, samples: Samples, x: Array, log: bool) -> Array:
    values = on_finite_rows(lambda x: evaluate(method, samples, None, x, log=log), samples, x)
    return values[..., 0] if samples.labels is None else values


@jax.jit
def _moved_mass(method: Method, samples: Samples, x: Array) -> Array:
    samples, x = in_common_dtype(samples, x)
    on_tile = method.bind_moved_mass(samples)
    moved = on_finite_rows(lambda x: map_tiles(on_tile, x, method.width(samples)), samples, x)
    return checks.nan_unless(are_valid(samples), moved)


@functools.partial(jax.jit, static_argnames="solver")
def _from_distances(distances: Array, radius: Array, weights: Array, solver: str) -> Array:
    *batch, num_samples = jnp.broadcast_shapes(distances.shape, weights.shape, (*radius.shape, 1))
    blocks = one_group(num_samples)
    radius, weights = radius.astype(distances.dtype), weights.astype(distances.dtype)

    def as_rows(array: Array) -> Array:
        return jnp.broadcast_to(array, (*batch, num_samples)).reshape(math.prod(batch), num_samples)

    def on_tile(tile: tuple[Array, Array, Array | None]) -> Array:
        distances, radius, own_weights = tile
        packed = blocks.pack_weights(weights[:, None] if own_weights is None else own_weights.T)
        return knapsack.value(distances.T[blocks.rows], packed, radius[None], blocks, solver)[0]

    usable = (distances >= 0).all(-1)
    rows = as_rows(jnp.where(usable[..., None], jnp.abs(distances), 1))
    own_weights = as_rows(weights) if weights.ndim > 1 else None
    tiles = (rows, jnp.broadcast_to(radius, batch).ravel(), own_weights)
    values = jnp.where(usable, map_tiles(on_tile, tiles, num_samples).reshape(batch), jnp.nan)
    valid = (radius >= 0) & (jnp.isfinite(weights) & (weights >= 0)).all(-1)
    return checks.nan_unless(valid, values)
