"""Knapsacks that are sorted once, and then solved for any radius.

Take a class's rows nearest first. The first `k` of them have the mass `W_k`, and moving them costs
`K_k`. Between two such costs the optimal value is linear in the budget:

    W_k + (budget - K_k) * (W_{k+1} - W_k) / (K_{k+1} - K_k),   for K_k <= budget < K_{k+1}.

So a list of those two cumulative sums gives the value, and its derivative in the radius, by a
binary search and a division. A list of the nearest rows is exact for budgets below its last cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from optlik_jax._src.core.numerics import matmul, nan_where, safe_divisor
from optlik_jax._src.knapsack import values
from optlik_jax._src.knapsack.problem import Listing, Problem, map_query_tiles
from optlik_jax._src.knapsack.solve import solve

# The entries of the lists that are made at once. Their temporaries come to about 128 MiB.
_ENTRIES_AT_ONCE = 2**23


class SortedLists(NamedTuple):
    """The cumulative sums over each class's nearest rows, for each query.

    Attributes:
        costs: `K_1`, `K_2` and so on, and infinity after the last row.
        masses: `W_1`, `W_2` and so on, or None if every row weighs 1.
        class_weights: the weight of the whole class, or NaN if a distance is undefined.
        reach: the radius below which the list is exact. It is infinite if the list has every row.
    """

    costs: Float[Array, "queries classes length"]
    masses: Float[Array, "queries classes length"] | None
    class_weights: Float[Array, "queries classes"]
    reach: Float[Array, "queries classes"]


def solve_and_sort(
    problem: Problem,
    class_weights: Float[Array, "queries classes"],
    length: int,
    has_unit_weights: bool,
) -> tuple[Float[Array, "queries classes"], SortedLists]:
    """Returns the optimal values, and lists that reach past the budget if they are long enough."""

    def on_tile(part: Problem, class_weights: Array) -> tuple[Array, SortedLists]:
        solution = solve(part, Listing(length, sorted=True))
        is_listed = solution.rows >= 0
        weights = 1 if has_unit_weights else jnp.where(is_listed, part.weights[solution.rows], 0)
        costs = _cumulative_sum(jnp.where(is_listed, weights * solution.distances, 0))

        # A list that is empty although rows moved was too short for them.
        cut = solution.cut
        is_whole = jnp.isinf(cut.threshold) & (solution.counts < length)
        is_whole &= (solution.counts > 0) | (cut.weight == 0)
        if has_unit_weights:  # The class's weight is then the number of its rows.
            is_whole |= solution.counts == class_weights
        is_skipped = part.budget < 0
        reach = costs[..., -1] / safe_divisor(class_weights)
        lists = SortedLists(
            costs=jnp.where(is_listed, costs, jnp.inf),
            masses=None if has_unit_weights else _cumulative_sum(jnp.asarray(weights)),
            class_weights=nan_where(jnp.isnan(cut.cost), class_weights),
            reach=jnp.where(is_whole | is_skipped, jnp.inf, reach),
        )
        return values.share_that_moves(solution, part.budget, class_weights), lists

    tile_queries = max(_ENTRIES_AT_ONCE // (problem.blocks.num_classes * length), 1)
    if len(problem.budget) <= tile_queries:
        return on_tile(problem, class_weights)
    return map_query_tiles(on_tile, problem, tile_queries, class_weights)


def optimal_values(
    lists: SortedLists, radius: Float[Array, "*#classes"]
) -> Float[Array, "queries classes"]:
    """Returns the share of each class that moves at a radius within the lists' reach."""
    length = lists.costs.shape[-1]
    budget = values.budget_for(radius, lists.class_weights)
    budget = jnp.minimum(budget, jnp.finfo(budget.dtype).max)
    count = _count_affordable(lists.costs, lax.stop_gradient(budget))

    def around_the_cut(sums: Array) -> tuple[Array, Array]:
        return jnp.where(count > 0, _take(sums, count - 1), 0), _take(sums, count)

    spent, next_cost = around_the_cut(lists.costs)
    if lists.masses is None:
        moved = count.astype(budget.dtype)
        next_mass = moved + 1
    else:
        moved, next_mass = around_the_cut(lists.masses)

    # After the last row the next cost is infinite, and so the slope is 0.
    slope = (next_mass - moved) / jnp.where(count < length, next_cost - spent, jnp.inf)
    share = (moved + (budget - spent) * slope) / safe_divisor(lists.class_weights)
    return nan_where(jnp.isnan(lists.class_weights), share)


def _count_affordable(
    costs: Float[Array, "queries classes length"], budget: Float[Array, "queries classes"]
) -> Int[Array, "queries classes"]:
    """Counts the costs up to the budget, by a binary search that fixes one bit at a time."""
    length = costs.shape[-1]
    count = jnp.zeros(budget.shape, jnp.int32)
    for bit in reversed(range((length - 1).bit_length())):
        further = count + 2**bit
        count = jnp.where(
            (further < length) & (_take(costs, further - 1) <= budget), further, count
        )
    return count + (costs[..., -1] <= budget)


def _take(
    lists: Float[Array, "queries classes length"], places: Int[Array, "queries classes"]
) -> Float[Array, "queries classes"]:
    return jnp.take_along_axis(lists, places[..., None], -1, mode="clip")[..., 0]


def _cumulative_sum(terms: Float[Array, "*batch length"]) -> Float[Array, "*batch length"]:
    """Is `cumsum` as a product with a triangle of ones, which is quicker for short lists."""
    length = terms.shape[-1]
    return matmul(terms, jnp.tri(length, dtype=terms.dtype).T)
