"""The steps of the interior-point method for the joint likelihood, at a budget of 1.

Sample `j` sends the share `X_jl` of its weight `w_j` to observation `l`, at the cost `c_jl`. A last
column, with no cost and no reward, holds the share that stays put. With the reduced costs
`S_jl = rent_j + price * c_jl - reward_l`, the optimum is where

    sum_l X_jl = 1,                      X_jl S_jl = 0,
    sum_jl w_j c_jl X_jl + unspent = 1,  unspent * price = 0,
    reward_l * mass_l = 1,               mass_l = sum_j w_j X_jl.

Each step is Newton's for these equations, with small positive targets in place of the two zeros.
The constants were chosen by trial, so that float32 converges at every radius.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.numerics import matmul, safe_divisor

# A step goes this share of the way to the boundary.
_STEP_SHARE = 0.98
# The targets are at least this share of today's complementarity, and of the certified gap. Aiming
# lower would only make the next system singular.
_MIN_TARGET_SHARE = 0.02
_MIN_GAP_SHARE = 0.03
# Bounds that keep the start finite when a cost or a weight is nearly 0.
_MAX_STARTING_PRICE = 1e4
_MAX_BARRIER_FACTOR = 1e8


class Iterate(NamedTuple):
    """The variables, which are all positive, or a step in them."""

    shares: Float[Array, "rows destinations"]
    reduced_costs: Float[Array, "rows destinations"]
    unspent: Float[Array, ""]
    price: Float[Array, ""]
    rewards: Float[Array, " observations"]


def start(costs: Float[Array, "rows destinations"], weights: Float[Array, " rows"]) -> Iterate:
    """Returns a strictly feasible point that spends at most half the budget."""
    moving_costs = costs[:, :-1]
    num_observations = moving_costs.shape[1]
    moving = jnp.minimum(1 / (num_observations + 1), 1 / (2 * num_observations * moving_costs))
    shares = jnp.concatenate([moving, 1 - moving.sum(1, keepdims=True)], 1)
    rewards = 1 / matmul(weights, moving)

    # At a price that makes every costly move a loss, the rents start small at any radius.
    break_even = jnp.max(
        rewards / safe_divisor(moving_costs), where=moving_costs > 0, initial=num_observations
    )
    price = 2 * jnp.minimum(break_even, _MAX_STARTING_PRICE * num_observations)
    net_costs = price * costs - _with_staying_put(rewards)
    # The last two terms are the rents, which make every reduced cost positive.
    margins = price * _barrier_factors(weights)[:, None]
    reduced_costs = net_costs + margins - 2 * net_costs.min(1, keepdims=True)

    unspent = 1 - matmul(weights, shares * costs).sum()
    return Iterate(shares, reduced_costs, unspent, price, rewards)


def step(
    iterate: Iterate,
    costs: Float[Array, "rows destinations"],
    weights: Float[Array, " rows"],
    gap: Float[Array, ""],
) -> Iterate:
    """Takes one step of Mehrotra's predictor-corrector method. `gap` is the best one so far."""
    num_destinations = costs.shape[1]
    direction = _factor_newton_system(iterate, costs, weights)

    def complementarity(iterate: Iterate) -> Array:
        products = matmul(weights, iterate.shares * iterate.reduced_costs).sum()
        return (products + iterate.unspent * iterate.price) / (num_destinations + 1)

    # The predictor aims straight at the optimum. The further it gets, the lower the next target.
    zero = jnp.zeros_like(iterate.price)
    predictor = direction(zero, zero)
    reach = _longest_step(iterate, predictor)
    current = complementarity(iterate)
    progress = complementarity(_move(iterate, predictor, reach)) / current
    target = current * jnp.clip(progress**2, _MIN_TARGET_SHARE, 1)
    target = jnp.maximum(target, _MIN_GAP_SHARE * gap / num_destinations)

    # At a small radius a few rows carry the objective. Keeping them further from the boundary
    # takes fewer steps, and leaves a system that float32 can solve.
    earnings = matmul(iterate.shares[:, :-1], iterate.rewards)
    importance = (_barrier_factors(weights) + earnings / matmul(weights, earnings)) / 2

    # The corrector also allows for the second-order terms that the predictor revealed.
    corrector = direction(
        target * importance[:, None] - reach * predictor.shares * predictor.reduced_costs,
        target - reach * predictor.unspent * predictor.price,
    )
    return _move(iterate, corrector, _STEP_SHARE * _longest_step(iterate, corrector))


def _factor_newton_system(
    iterate: Iterate, costs: Float[Array, "rows destinations"], weights: Float[Array, " rows"]
) -> Callable[[Array, Array], Iterate]:
    """Returns a function from the targets for `X * S` and `unspent * price` to the Newton step.

    With the ease `E = X / S`, the linearised equation `X S = target` gives

        dX = (target / S - X) - E dS,    dS_jl = d rent_j + d price * c_jl - d reward_l.

    Each row of `X` must still sum to 1. That fixes `d rent_j`, which then takes from `dS` its mean
    over the row, weighted by `E`. What is left is a system in the rewards and the price alone.
    """
    shares, reduced_costs, unspent, price, rewards = iterate
    eps = jnp.finfo(costs.dtype).eps
    ease = shares / reduced_costs
    total_ease = ease.sum(1, keepdims=True)
    ease_shares = ease / total_ease
    easiest = ease.argmax(1)[:, None]

    def deviation(values: Array) -> Array:
        """Subtracts from each row its mean, weighted by the ease."""
        # One entry of each row of `ease` is huge. Measuring from it keeps its deviation accurate.
        values = values - jnp.take_along_axis(values, easiest, 1)
        return values - (ease_shares * values).sum(1, keepdims=True)

    # The rewards' block is a graph Laplacian. Its diagonal is summed from the other entries, so
    # nothing cancels. The price adds a last row and column.
    masses = matmul(weights, shares[:, :-1])
    coupling = matmul((weights[:, None] * ease).T, ease_shares)
    coupling = jnp.fill_diagonal(coupling, 0, inplace=False)[:-1]
    laplacian = jnp.diag(coupling.sum(1) + masses / rewards) - coupling[:, :-1]
    cost_deviation = deviation(costs)
    border = -matmul(weights, ease * cost_deviation)[:-1]
    corner = matmul(weights, ease * cost_deviation**2).sum() + unspent / price
    matrix = jnp.block([[laplacian, border[:, None]], [border[None], corner[None, None]]])

    # Scaled to a unit diagonal, the matrix stays positive definite with a jitter of a few eps.
    scale = lax.rsqrt(jnp.diag(matrix))
    jitter = 8 * eps * jnp.eye(len(matrix), dtype=costs.dtype)
    cholesky = jax.scipy.linalg.cho_factor(matrix * scale * scale[:, None] + jitter)

    # Rounding carries the reduced costs away from their definition, and each step brings them
    # back. Drift that is no larger than the rounding of that definition is left alone.
    drift = deviation(price * costs - _with_staying_put(rewards) - reduced_costs)
    noise = 4 * eps * (price * costs + _with_staying_put(rewards))
    noise += (ease_shares * noise).sum(1, keepdims=True)
    drift = deviation(jnp.where(jnp.abs(drift) > noise, drift, 0))
    overspent = matmul(weights, shares * costs).sum() - 1

    def direction(target: Array, budget_target: Array) -> Iterate:
        # First the step in the shares if the price and the rewards stayed as they are.
        wanted = target / reduced_costs - shares
        surplus = wanted.sum(1, keepdims=True) + shares.sum(1, keepdims=True) - 1
        at_fixed_prices = wanted - ease_shares * surplus - ease * drift

        # Then the change in those that mends the equations for the masses and the budget.
        mass_residuals = 1 / rewards - masses - matmul(weights, at_fixed_prices)[:-1]
        spent = matmul(weights, at_fixed_prices * costs).sum()
        residuals = jnp.append(mass_residuals, spent + overspent + budget_target / price)
        solution = scale * jax.scipy.linalg.cho_solve(cholesky, scale * residuals)
        d_rewards = solution[:-1]
        d_price = solution[-1]

        reward_deviation = deviation(jnp.broadcast_to(_with_staying_put(d_rewards), costs.shape))
        repricing = d_price * cost_deviation - reward_deviation
        return Iterate(
            shares=at_fixed_prices - ease * repricing,
            reduced_costs=repricing + drift + surplus / total_ease,
            unspent=(budget_target - unspent * d_price) / price - unspent,
            price=d_price,
            rewards=d_rewards,
        )

    return direction


def _with_staying_put(rewards: Float[Array, " observations"]) -> Float[Array, " destinations"]:
    return jnp.pad(rewards, (0, 1))


def _barrier_factors(weights: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """Returns factors that give every row the same barrier, so light rows do not block steps."""
    relative_weights = weights * (weights > 0).sum()
    factors = jnp.minimum(1 / safe_divisor(relative_weights), _MAX_BARRIER_FACTOR)
    return jnp.where(weights > 0, factors, 1)


def _longest_step(iterate: Iterate, step: Iterate) -> Float[Array, ""]:
    """Returns the longest step up to 1 that keeps every variable non-negative."""
    declines = [jnp.max(-change / value) for value, change in zip(iterate, step, strict=True)]
    return 1 / jnp.maximum(jnp.stack(declines).max(), 1)


def _move(iterate: Iterate, step: Iterate, length: Float[Array, ""]) -> Iterate:
    return jax.tree.map(lambda value, change: value + length * change, iterate, step)
