"""Distances between `[N, m]` points and one tile of `[Q, m]` queries, in plain JAX.

Each function takes the points, does what can be done once, and returns a function of the tile that
gives `[N, Q]`. Neither the value nor its derivatives hold an `[N, Q, m]` array.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.numerics import (
    fused_sum,
    matmul,
    nonzero,
    with_derivatives_of,
    with_tangent_of,
    zeros_beside,
)

DistanceFn: TypeAlias = Callable[[Array], Array]
# Takes differences and the scales of their features, with the kinds of scale on the first axis.
Term: TypeAlias = Callable[[Array, Array], Array]


def sum_over_features(term: Term, points: Array, scales: Array, backend: Backend) -> DistanceFn:
    """`sum_f term(points[n, f] - x[q, f], scales[:, f])`, where a difference of 0 adds nothing."""
    summed = with_derivatives_of(
        functools.partial(_sum_feature_by_feature, term),
        functools.partial(_reduce_in_chunks, term, jnp.add, backend),
    )
    columns, scales = _chunked(points.T, backend), _chunked(scales.T, backend)
    return lambda x: summed(columns, _chunked(x.T, backend), scales)


def max_over_features(term: Term, points: Array, scales: Array, backend: Backend) -> DistanceFn:
    """The largest such term. Features that tie for it share the derivative."""
    columns, scales = _chunked(points.T, backend), _chunked(scales.T, backend)

    def distances(x: Array) -> Array:
        arguments = columns, _chunked(x.T, backend), scales
        fixed = lax.stop_gradient(arguments)
        largest = _reduce_in_chunks(term, jnp.maximum, backend, *fixed)

        def ties(difference: Array, scales: Array) -> Array:
            return (term(difference, scales) >= largest).astype(x.dtype)

        def tied_terms(difference: Array, scales: Array) -> Array:
            return jnp.where(ties(difference, scales) > 0, term(difference, scales), 0)

        count = nonzero(_sum_feature_by_feature(ties, *fixed))
        return with_tangent_of(_sum_feature_by_feature(tied_terms, *arguments) / count, largest)

    return distances


def central_point(points: Array, used: Array) -> Array:
    """The point nearest 0 in the box around the used rows, which no wild row can drag away."""
    points, used = lax.stop_gradient(points), used[:, None]
    low = jnp.min(points, 0, where=used, initial=jnp.inf)
    high = jnp.max(points, 0, where=used, initial=-jnp.inf)
    return jnp.where(low <= high, jnp.clip(0, low, high), 0)


def _chunked(by_feature: Array, backend: Backend) -> Array:
    """Splits the first axis into equal chunks, padded with zeros."""
    count = 1
    if backend.is_cpu:  # XLA inlines a loop of one step, and then fails to vectorise its body.
        count = max(-(-len(by_feature) // backend.fused_features), min(len(by_feature), 2))
    padded = jnp.pad(by_feature, [(0, -len(by_feature) % count), (0, 0)])
    return padded.reshape(count, -1, by_feature.shape[1])


def _reduce_in_chunks(
    term: Term, combine: Any, backend: Backend, points: Array, x: Array, scales: Array
) -> Array:
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_chunk(total: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
        points, x, scales = chunk
        if not backend.is_cpu and len(points) <= backend.fused_features:
            # Unrolled, so that it is elementwise and fuses with its reader.
            each = (term(p[:, None] - q, s) for p, q, s in zip(points, x, scales, strict=True))
            return functools.reduce(combine, each, total), None
        terms = term(points[:, :, None] - x[:, None, :], scales.T[:, :, None, None])
        return combine(total, fused_sum(terms, 0) if combine is jnp.add else terms.max(0)), None

    zeros = zeros_beside(points, x, scales, shape=(points.shape[-1], x.shape[-1]))
    return lax.scan(add_chunk, zeros, (points, x, scales), unroll=len(points) == 1)[0]


def _difference_by_products(a: Array, b: Array) -> Array:
    """Transposes to two matrix-vector products, which beat XLA's sums over rows and columns."""
    ones_a, ones_b = jnp.ones_like(a), jnp.ones_like(b)
    return matmul(a[:, None], ones_b[None]) - matmul(ones_a[:, None], b[None])


_outer_difference = with_derivatives_of(_difference_by_products, lambda a, b: a[:, None] - b)


def _sum_feature_by_feature(term: Term, points: Array, x: Array, scales: Array) -> Array:
    """The form that is differentiated: its backward pass holds one `[N, Q]` array at a time."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_feature(total: Array, feature: tuple[Array, Array, Array]) -> tuple[Array, None]:
        points, x, scales = feature
        return total + term(_outer_difference(points, x), scales), None

    features = jax.tree.map(lambda a: a.reshape(-1, a.shape[2]), (points, x, scales))
    zeros = zeros_beside(points, x, scales, shape=(points.shape[-1], x.shape[-1]))
    return lax.scan(add_feature, zeros, features)[0]
