"""The linear program of Theorem 4.3, a fractional knapsack, and its derivatives.

    maximise sum_j T_j   subject to   sum_j d_j T_j <= radius,   0 <= T_j <= w_j.

Samples nearer than a threshold move whole, and those at it share what is left of the budget. A
solver only finds the threshold. The value and every derivative follow from it, so nothing is
differentiated through a sort or a loop.

Distances are `[blocks, BLOCK, Q]`, weights broadcast to them, and results are `[groups, Q]`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.blocks import Blocks
from optlik_jax._src.core.numerics import (
    from_bits,
    masked,
    nonzero,
    tangent_of,
    to_bits,
    unless_differentiated,
    with_derivatives_of,
)
from optlik_jax._src.core.tiling import keep
from optlik_jax._src.solvers.knapsack import search, sort

SOLVERS = ("auto", "sort", "search")
Focus: TypeAlias = Callable[[Array], Array]
# More than the relative change in a distance when the backward pass computes it again.
_ROUNDING = 1e-5


class _Cut(NamedTuple):
    threshold: Array
    # The weight and cost of the rows below the threshold. With an infinite threshold everything
    # within reach moves, and `weight` is the weight out of reach, so that the value is exactly 1.
    weight: Array
    cost: Array


def value(
    distances: Array,
    weights: Array,
    radius: Array,
    blocks: Blocks,
    solver: str,
    focus: Focus | None = None,
) -> Array:
    """The optimal value for weights normalised within each group, and 0 for an empty group.

    `focus` is given a mask of the distances whose derivatives matter, and returns the distances.
    """
    total, cut, partial = _solve(distances, weights, radius, blocks, solver, focus)
    moved = jnp.where(jnp.isinf(cut.threshold), total - cut.weight, cut.weight + partial)
    share = moved / nonzero(total)
    share -= lax.stop_gradient(jnp.maximum(share - 1, 0))  # Rounding must not exceed 1.
    return jnp.where(jnp.isnan(cut.cost), jnp.nan, share)


def moved(distances: Array, weights: Array, radius: Array, blocks: Blocks, solver: str) -> Array:
    """The optimal `T`. Ties share in proportion to their weights, whatever their order."""
    total, cut, partial = _solve(distances, weights, radius, blocks, solver)
    below, tied = _classify(distances, weights, cut.threshold, blocks)
    tied_share = partial / nonzero(blocks.sum(jnp.where(tied, weights, 0)))
    shares = jnp.where(below, 1, jnp.where(tied, blocks.spread(tied_share), 0))
    return weights * shares / blocks.spread(jnp.where(jnp.isnan(cut.cost), jnp.nan, nonzero(total)))


def _solve(
    distances: Array,
    weights: Array,
    radius: Array,
    blocks: Blocks,
    solver: str,
    focus: Focus | None = None,
) -> tuple[Array, _Cut, Array]:
    """Gives each group's weight, its cut, and the weight that moves from the threshold itself."""
    total = blocks.sum(weights)
    shape = (blocks.num_groups, distances.shape[-1])
    problem = lax.stop_gradient((distances, weights, jnp.broadcast_to(radius * total, shape)))
    if solver == "search" or blocks.axis:
        found = search.threshold(*problem, blocks)
    elif solver == "sort":
        found = sort.threshold(*problem, blocks)
    else:
        found = lax.platform_dependent(
            *problem, blocks, cpu=search.threshold, default=sort.threshold
        )
    found = keep(found)
    if focus is not None:
        reach = jnp.where(jnp.isinf(found), -1, found * (1 + _ROUNDING))
        distances = focus(lax.stop_gradient(distances) <= blocks.spread(reach))
    cut = keep(_cut_at(distances, weights, found, blocks))
    binding = jnp.isfinite(cut.threshold)
    left = jnp.where(binding, radius, 0) * total - jnp.where(binding, cut.cost, 0)
    return total, cut, left / jnp.where(binding, cut.threshold, 1)


def _cut(distances: Array, weights: Array, threshold: Array, blocks: Blocks) -> _Cut:
    below = ~(distances >= blocks.spread(threshold))  # True for NaN, which so reaches the cost.
    return _cut_from_masks(distances, weights, threshold, blocks, below)


def _cut_from_masks(
    distances: Array,
    weights: Array,
    threshold: Array,
    blocks: Blocks,
    below: Array,
    tied: Array | None = None,
) -> _Cut:
    """Given `tied`, the threshold is a function of the distances that are tied at it."""
    if tied is not None:
        shift = blocks.sum(weights * tangent_of(masked(distances, tied)))
        threshold += shift / nonzero(blocks.sum(weights * tied))
    counted = below != blocks.spread(jnp.isinf(threshold))
    cost = blocks.sum(weights * masked(distances, below))
    return _Cut(threshold, blocks.sum(weights * counted), cost)


def _forward_cut(distances: Array, weights: Array, threshold: Array, blocks: Blocks) -> _Cut:
    at = blocks.spread(threshold)
    tied = distances == blocks.spread(jnp.where(jnp.isinf(threshold), -1, threshold))
    return _cut_from_masks(distances, weights, threshold, blocks, ~(distances >= at), tied)


def _backward_cut(distances: Array, weights: Array, threshold: Array, blocks: Blocks) -> _Cut:
    masks = _classify(distances, weights, threshold, blocks)
    return _cut_from_masks(distances, weights, threshold, blocks, *masks)


# One function three times: each form does only the passes that its caller needs.
_cut_at = unless_differentiated(_cut, with_derivatives_of(_backward_cut, _forward_cut))


def _classify(
    distances: Array, weights: Array, threshold: Array, blocks: Blocks
) -> tuple[Array, Array]:
    """Which rows lie below the threshold, and which at it.

    The backward pass recomputes the distances, perhaps with other rounding, so "at" means nearest.
    """
    distances, threshold = lax.stop_gradient((distances, blocks.spread(threshold)))
    miss = jnp.abs(distances - threshold) + jnp.where(weights > 0, 0, jnp.inf)
    tied = (miss <= blocks.spread(from_bits(blocks.min(to_bits(miss))))) & jnp.isfinite(miss)
    return (distances < threshold) & ~tied, tied
