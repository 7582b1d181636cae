"""The linear program of Theorem 4.3, a fractional knapsack.

    maximise sum_j T_j   subject to   sum_j d_j T_j <= radius,   0 <= T_j <= w_j.

Samples nearer than a threshold move whole, and those at it share what is left of the budget. A
solver only finds that cut. The value and every derivative follow from it.
"""

import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.numerics import nan_where, nonzero
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.tiling import keep
from optlik_jax._src.solvers.knapsack import dense, dispatch
from optlik_jax._src.solvers.knapsack.problem import Cut, Problem, Queries

# A solver that cannot rank needs every row that moves to fit in a list of this length.
_RANKED_ROWS = 64


def budget(radius: Array, totals: Array) -> Array:
    """`radius * totals`, which is 0 for a group with no weight even at an infinite radius."""
    unlimited = jnp.isposinf(radius)
    return jnp.where(unlimited & (totals > 0), jnp.inf, jnp.where(unlimited, 0, radius) * totals)


def value(problem: Problem, totals: Array) -> Array:
    """The `[Q, C]` optimal values as shares of each group's total weight, and 0 with no weight."""
    solution = dispatch.solve(problem)
    cut = solution.cut
    share = (cut.weight + moved_from_threshold(cut, problem.queries.budget)) / nonzero(totals)
    share -= lax.stop_gradient(jnp.maximum(share - 1, 0))  # Rounding must not exceed 1.
    everything = jnp.isinf(cut.threshold) & (solution.tied == 0)
    return nan_where(jnp.isnan(cut.cost), jnp.where(everything, totals > 0, share))


def moved_from_threshold(cut: Cut, budget: Array) -> Array:
    """The weight that the rows at the threshold give together."""
    binding = jnp.isfinite(cut.threshold) & (cut.threshold > 0)
    left = jnp.where(binding, budget, 0) - jnp.where(binding, cut.cost, 0)
    return left / jnp.where(binding, cut.threshold, 1)


def largest_masses(problem: Problem, totals: Array, k: int) -> tuple[Array, Array, Array]:
    """The `[Q, C, k]` rows that give most with their masses, and `[Q, C]` whether that is sure."""
    assert problem.weights is not None
    list_length = max(k, min(_RANKED_ROWS, problem.num_rows))
    cut, tied, counts, rows, distances = dispatch.solve(replace(problem, ranked=True), list_length)
    tied_share = moved_from_threshold(cut, problem.queries.budget) / nonzero(tied)
    shares = jnp.where(distances < cut.threshold[..., None], 1, tied_share[..., None])
    masses = jnp.where(rows < 0, 0, problem.weights[rows] * shares) / nonzero(totals)[..., None]
    masses, order = lax.top_k(masses, k)
    masses = nan_where(jnp.isnan(cut.cost)[..., None], masses)
    return jnp.take_along_axis(rows, order, -1), masses, counts <= list_length


def moved(tile: dense.Tile, radius: Array, solver: str) -> Array:
    """The optimal `T` for each slot. Ties share in proportion to their weights, in any order."""
    tile = dense.without_weightless_nan(tile)
    totals = tile.blocks.sum(tile.weights)
    problem = from_tile(tile, budget(radius, totals), solver)
    cut: Cut = keep(dispatch.solve(problem).cut)
    below, tied = dense.classify(tile, cut.threshold.T)
    blocks, partial = tile.blocks, moved_from_threshold(cut, problem.queries.budget).T
    tied_share = partial / nonzero(blocks.sum(jnp.where(tied, tile.weights, 0)))
    shares = jnp.where(below, 1, jnp.where(tied, blocks.spread(tied_share), 0))
    totals = nan_where(jnp.isnan(cut.cost.T), jnp.broadcast_to(nonzero(totals), partial.shape))
    return tile.weights * shares / blocks.spread(totals)


def from_tile(tile: dense.Tile, budget: Array, solver: str) -> Problem:
    """The problem whose rows are the slots of a tile, for a budget that broadcasts to `[C, Q]`."""
    distances, weights, blocks = tile
    count = distances.shape[-1]
    slots = jnp.arange(blocks.slots.size, dtype=jnp.int32).reshape(blocks.slots.shape)
    blocks = replace(blocks, slots=jnp.where(blocks.slots < 0, ~slots, slots), scatters=False)
    budget = jnp.broadcast_to(budget, (blocks.num_groups, count)).T
    queries = Queries(distances.reshape(-1, count).T, jnp.full(count, -1, jnp.int32), budget)
    if weights.shape[-1] == 1:
        return Problem(queries, weights.ravel(), blocks, solver)
    return Problem(queries._replace(weights=weights.reshape(-1, count).T), None, blocks, solver)
