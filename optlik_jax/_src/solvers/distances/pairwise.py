"""Distances between points and one tile of queries, feature by feature, in plain JAX.

Each function takes the points, does what can be done once, and returns a function of the tile.
Neither the value nor its derivatives ever hold an array of rows x queries x features.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from optlik_jax._src.core.autodiff import with_derivatives_of, with_tangent_of
from optlik_jax._src.core.numerics import fused_sum, matmul, safe_divisor
from optlik_jax._src.core.sizes import ceil_div, pad_rows, round_up
from optlik_jax._src.staging.backend import Backend
from optlik_jax._src.staging.varying import zeros_varying_like

DistanceFn: TypeAlias = Callable[[Float[Array, "queries features"]], Float[Array, "rows queries"]]
# What one feature adds to a distance. It takes differences, and the scales of their features with
# the kinds of scale on the first axis. A difference of 0 must add nothing.
Term: TypeAlias = Callable[[Array, Array], Array]


class _ByFeature(NamedTuple):
    """The operands with their features first, in equal chunks that are padded with zeros."""

    points: Float[Array, "chunks chunk_features rows"]
    queries: Float[Array, "chunks chunk_features queries"]
    scales: Float[Array, "chunks chunk_features kinds"]


def sum_over_features(
    term: Term,
    points: Float[Array, "rows features"],
    scales: Float[Array, "kinds features"],
    backend: Backend,
) -> DistanceFn:
    """Returns the function of `x` that gives `sum_f term(points[n, f] - x[q, f], scales[:, f])`."""
    summed = with_derivatives_of(
        reference=functools.partial(_sum_feature_by_feature, term),
        fast=functools.partial(_reduce_in_chunks, term, jnp.add, backend),
    )
    point_chunks = _in_chunks(points, backend)
    scale_chunks = _in_chunks(scales, backend)
    return lambda x: summed(_ByFeature(point_chunks, _in_chunks(x, backend), scale_chunks))


def max_over_features(
    term: Term,
    points: Float[Array, "rows features"],
    scales: Float[Array, "kinds features"],
    backend: Backend,
) -> DistanceFn:
    """Returns the function that gives the largest term. Features that tie share the derivative."""
    point_chunks = _in_chunks(points, backend)
    scale_chunks = _in_chunks(scales, backend)

    def distances(x: Float[Array, "queries features"]) -> Float[Array, "rows queries"]:
        operands = _ByFeature(point_chunks, _in_chunks(x, backend), scale_chunks)
        constants = lax.stop_gradient(operands)
        largest = _reduce_in_chunks(term, jnp.maximum, backend, constants)

        def is_largest(difference: Array, scales: Array) -> Array:
            return (term(difference, scales) >= largest).astype(x.dtype)

        def term_if_largest(difference: Array, scales: Array) -> Array:
            return jnp.where(is_largest(difference, scales) > 0, term(difference, scales), 0)

        num_tied = safe_divisor(_sum_feature_by_feature(is_largest, constants))
        mean_of_tied = _sum_feature_by_feature(term_if_largest, operands) / num_tied
        return with_tangent_of(mean_of_tied, largest)

    return distances


def central_point(
    points: Float[Array, "rows features"], used: Bool[Array, " rows"]
) -> Float[Array, " features"]:
    """Returns the point nearest 0 in the box around the used rows. No outlier can drag it away."""
    points = lax.stop_gradient(points)
    lowest = jnp.min(points, 0, where=used[:, None], initial=jnp.inf)
    highest = jnp.max(points, 0, where=used[:, None], initial=-jnp.inf)
    return jnp.where(lowest <= highest, jnp.clip(0, lowest, highest), 0)


def _in_chunks(
    rows: Float[Array, "rows features"], backend: Backend
) -> Float[Array, "chunks chunk_features rows"]:
    num_rows, num_features = rows.shape
    num_chunks = 1
    if backend.is_cpu:
        # XLA inlines a loop of one step, and then fails to vectorise its body. So there are two.
        num_chunks = max(ceil_div(num_features, backend.fused_features), min(num_features, 2))
    by_feature = pad_rows(rows.T, round_up(num_features, num_chunks), "constant")
    return by_feature.reshape(num_chunks, -1, num_rows)


def _reduce_in_chunks(
    term: Term, combine: Callable[[Array, Array], Array], backend: Backend, operands: _ByFeature
) -> Float[Array, "rows queries"]:
    """Combines the terms by `jnp.add` or `jnp.maximum`, with one pass over the tile for a chunk."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_chunk(total: Array, chunk: _ByFeature) -> tuple[Array, None]:
        if not backend.is_cpu and len(chunk.points) <= backend.fused_features:
            # Unrolled, the chunk is elementwise, and fuses with whatever reads the distances.
            for points, queries, scales in zip(*chunk, strict=True):
                total = combine(total, term(points[:, None] - queries, scales))
            return total, None
        differences = chunk.points[:, :, None] - chunk.queries[:, None, :]
        terms = term(differences, chunk.scales.T[:, :, None, None])
        return combine(total, fused_sum(terms, 0) if combine is jnp.add else terms.max(0)), None

    is_one_chunk = len(operands.points) == 1
    total, _ = lax.scan(add_chunk, _zero_distances(operands), operands, unroll=is_one_chunk)
    return total


def _sum_feature_by_feature(term: Term, operands: _ByFeature) -> Float[Array, "rows queries"]:
    """Sums the terms in the form that is differentiated, which holds one tile at a time."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_feature(total: Array, feature: _ByFeature) -> tuple[Array, None]:
        differences = _outer_difference(feature.points, feature.queries)
        return total + term(differences, feature.scales), None

    features = jax.tree.map(lambda chunks: chunks.reshape(-1, chunks.shape[2]), operands)
    total, _ = lax.scan(add_feature, _zero_distances(operands), features)
    return total


def _zero_distances(operands: _ByFeature) -> Float[Array, "rows queries"]:
    shape = operands.points.shape[-1], operands.queries.shape[-1]
    return zeros_varying_like(*operands, shape=shape)


def _outer_difference_by_products(a: Array, b: Array) -> Array:
    """Returns `a[:, None] - b`, in a form whose transpose is two matrix-vector products.

    Those are faster than XLA's sums over the rows and the columns of a tile.
    """
    return matmul(a[:, None], jnp.ones_like(b)[None]) - matmul(jnp.ones_like(a)[:, None], b[None])


_outer_difference = with_derivatives_of(
    reference=_outer_difference_by_products, fast=lambda a, b: a[:, None] - b
)
