"""The optimal values of knapsacks, from the cuts that a solver finds.

Let `tau` be the threshold, `W` the weight strictly below it, and `K` the cost of that weight. The
rest of the budget buys mass at the price `tau`, so the optimal value is

    W + (budget - K) / tau.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.numerics import nan_where, safe_divisor
from optlik_jax._src.knapsack.problem import Cut, Problem, Solution
from optlik_jax._src.knapsack.solve import solve

# A sum of all a class's weights is at least this share of their total, in any order.
_NEARLY_ALL = 0.999


def budget_for(
    radius: Float[Array, "*#shape"], class_weights: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """Returns `radius * class_weights`, which is 0 for an empty class even at an infinite radius.

    Scaling the budget so has the effect of normalising each class's weights.
    """
    is_unlimited = jnp.isposinf(radius)
    finite_budget = jnp.where(is_unlimited, 0, radius) * class_weights
    return jnp.where(is_unlimited & (class_weights > 0), jnp.inf, finite_budget)


def optimal_values(
    problem: Problem, class_weights: Float[Array, "queries classes"]
) -> Float[Array, "queries classes"]:
    """Solves the knapsacks, and returns the share of each class that moves, or 0 if it is empty."""
    return share_that_moves(solve(problem), problem.budget, class_weights)


def share_that_moves(
    solution: Solution,
    budget: Float[Array, "queries classes"],
    class_weights: Float[Array, "queries classes"],
) -> Float[Array, "queries classes"]:
    """Returns the optimal values of a solution, as shares of the classes' weights."""
    cut = solution.cut
    share = (cut.weight + moved_at_threshold(cut, budget)) / safe_divisor(class_weights)
    share -= lax.stop_gradient(jnp.maximum(share - 1, 0))  # Rounding must not take it above 1.
    # Rows that are tied at an infinite threshold are out of reach, and do not move.
    moves_everything = jnp.isinf(cut.threshold) & (solution.tied == 0)
    is_whole = moves_everything & (share > _NEARLY_ALL)  # A class may weigh more than its rows.
    share = jnp.where(is_whole, 1, share)
    # A skipped query may have any cut. A negative value would put NaN in the gradient of its log.
    share = jnp.where(budget < 0, 1, share)
    return nan_where(jnp.isnan(cut.cost), share)


def moved_at_threshold(
    cut: Cut, budget: Float[Array, "queries classes"]
) -> Float[Array, "queries classes"]:
    """Returns `(budget - K) / tau`, the weight that the rows at the threshold give together."""
    # The terms are masked one by one, so that no infinity reaches a derivative.
    is_binding = jnp.isfinite(cut.threshold) & (cut.threshold > 0)
    unspent = jnp.where(is_binding, budget, 0) - jnp.where(is_binding, cut.cost, 0)
    return unspent / jnp.where(is_binding, cut.threshold, 1)
