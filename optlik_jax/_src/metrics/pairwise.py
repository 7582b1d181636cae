"""Kernels for the distances between `[N, m]` points and one tile of `[Q, m]` queries.

Each takes the points, does what can be done once, and returns a function of the tile that gives
`[N, Q]`. `N` is a multiple of `BLOCK`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.blocks import BLOCK
from optlik_jax._src.core.numerics import (
    fused_sum,
    matmul,
    tangent_of,
    unless_differentiated,
    with_derivatives_of,
)

DistanceFn: TypeAlias = Callable[[Array], Array]
Term: TypeAlias = Callable[[Array], Array]

# Features handled in one pass over the tile: their queries stay in vector registers.
CHUNK = 8
# A squared distance below this share of the squared norms has lost too many digits to cancellation.
_TRUSTED_SHARE = 1 / 32

# The derivative of `jnp.abs` is 1 at 0, which would favour one side on tied features.
absolute = with_derivatives_of(lambda x: x * jnp.sign(x), jnp.abs)


def sum_over_features(term: Term, points: Array, weights: Array | None) -> DistanceFn:
    """`sum_f weights[f] * term(points[n, f] - x[q, f])`, where `term(0)` is 0."""
    summed = with_derivatives_of(
        functools.partial(_sum_feature_by_feature, term),
        functools.partial(_reduce_in_chunks, term, lambda d, terms: d + fused_sum(terms, 0)),
    )
    columns = _chunked(points.T)
    return lambda x: summed(columns, _chunked(x.T), None if weights is None else _chunked(weights))


def max_over_features(points: Array, weights: Array | None) -> DistanceFn:
    """`max_f weights[f] * |points[n, f] - x[q, f]|`."""
    columns = _chunked(points.T)
    return lambda x: _reduce_in_chunks(
        absolute,
        lambda d, terms: jnp.maximum(d, terms.max(0)),
        columns,
        _chunked(x.T),
        None if weights is None else _chunked(weights),
    )


def squared_norms(linear: Callable[[Any, Array], Array], params: Any, points: Array) -> DistanceFn:
    """`|linear(params, points[n] - x[q])|^2` by a matrix product, repaired where that cancels."""
    centre = lax.stop_gradient(points.mean(0))
    mapped = linear(params, points - centre)
    norms = jnp.square(mapped).sum(1)[:, None]
    # With these two columns the product adds the norms as well, which saves a pass each way.
    extended = jnp.concatenate([mapped, norms, jnp.ones_like(norms)], 1)
    fixed_params, fixed_points = lax.stop_gradient((params, points.reshape(-1, BLOCK, len(centre))))

    def distances(x: Array) -> Array:
        mapped_x = linear(params, x - centre)
        norms_x = jnp.square(mapped_x).sum(1)
        estimate = matmul(extended, jnp.vstack([-2 * mapped_x.T, jnp.ones_like(norms_x), norms_x]))

        def exact(block: Array) -> Array:
            differences = fixed_points[block][:, None] - lax.stop_gradient(x)
            return jnp.square(linear(fixed_params, differences)).sum(-1)

        repaired = _repair(*lax.stop_gradient((estimate, norms, norms_x)), exact)
        return _with_tangent_of(estimate, repaired)

    return distances


_with_tangent_of = unless_differentiated(
    lambda _, value: value, lambda like, value: value + tangent_of(like)
)


def _repair(estimate: Array, norms: Array, norms_x: Array, exact: DistanceFn) -> Array:
    """Recomputes the untrusted entries, visiting only the blocks that hold one."""
    estimate, norms = estimate.reshape(-1, BLOCK, len(norms_x)), norms.reshape(-1, BLOCK, 1)

    def trusted(estimate: Array, norms: Array) -> Array:
        return estimate > _TRUSTED_SHARE * (norms + norms_x)

    suspect = fused_sum((~trusted(estimate, norms)).astype(norms.dtype), 1).any(1)
    (blocks,) = jnp.nonzero(suspect, size=len(suspect))

    def repair_block(i: Array, squares: Array) -> Array:
        block = blocks[i]
        keep = trusted(squares[block], norms[block])
        return lax.dynamic_update_index_in_dim(
            squares, jnp.where(keep, squares[block], exact(block)), block, 0
        )

    return lax.fori_loop(0, suspect.sum(), repair_block, estimate).reshape(-1, len(norms_x))


def _chunked(by_feature: Array) -> Array:
    """Splits the first axis into equal chunks of at most `CHUNK`, padded with zeros."""
    # At least two: XLA inlines a loop of one step, and then fails to vectorise its body.
    count = max(-(-len(by_feature) // CHUNK), min(len(by_feature), 2))
    padding = [(0, -len(by_feature) % count)] + [(0, 0)] * (by_feature.ndim - 1)
    return jnp.pad(by_feature, padding).reshape(count, -1, *by_feature.shape[1:])


def _reduce_in_chunks(
    term: Term,
    combine: Callable[[Array, Array], Array],
    points: Array,
    x: Array,
    weights: Array | None,
) -> Array:
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_chunk(total: Array, chunk: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
        points, x, weights = chunk
        terms = term(points[:, :, None] - x[:, None, :])
        return combine(total, terms if weights is None else terms * weights[:, None, None]), None

    zeros = jnp.zeros((points.shape[-1], x.shape[-1]), x.dtype)
    return lax.scan(add_chunk, zeros, (points, x, weights))[0]


def _difference_by_products(a: Array, b: Array) -> Array:
    """Transposes to two matrix-vector products, which beat XLA's sums over rows and columns."""
    ones_a, ones_b = jnp.ones_like(a), jnp.ones_like(b)
    return matmul(a[:, None], ones_b[None]) - matmul(ones_a[:, None], b[None])


_outer_difference = with_derivatives_of(_difference_by_products, lambda a, b: a[:, None] - b)


def _sum_feature_by_feature(term: Term, points: Array, x: Array, weights: Array | None) -> Array:
    """The form that is differentiated: its backward pass holds one `[N, Q]` array at a time."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_feature(total: Array, feature: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
        points, x, weight = feature
        terms = term(_outer_difference(points, x))
        return total + (terms if weight is None else terms * weight), None

    features = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (points, x, weights))
    zeros = jnp.zeros((points.shape[-1], x.shape[-1]), x.dtype)
    return lax.scan(add_feature, zeros, features)[0]
