"""The convex program of Theorem B.5, by a primal-dual interior-point method.

    maximise    sum_l log(mass_l),   mass_l = sum_j w_j X_jl
    subject to  sum_jl w_j d_jl X_jl <= radius,   sum_l X_jl <= 1,   X >= 0.

`X_jl` is the share of sample `j` that goes to observation `l`, so rows of weight 0 need no care.
The multipliers are a price for the budget, a rent for each sample and a reward for each
observation. Eliminating `X` and the rents leaves a Newton system of size `L + 1`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.numerics import matmul, nonzero, safe_log, with_usual_promotion
from optlik_jax._src.core.primitive import vary_together

# The gap for each observation at which to stop, and the largest that counts as converged.
_TOLERANCES = {"float32": (5e-6, 1e-4), "float64": (1e-11, 1e-7)}
# Steps without a better gap after which a run that has already converged stops.
_PATIENCE = 4


class Result(NamedTuple):
    """The optimum lies in `[value, value + gap]`."""

    value: Array
    masses: Array
    gap: Array
    steps: Array
    converged: Array


class _Certificate(NamedTuple):
    """A feasible point, with multipliers that bound the optimum from above."""

    gap: Array
    shares: Array
    price: Array
    rents: Array


class _Point(NamedTuple):
    """An iterate, or a step. The last column of the matrices is the share that stays put."""

    shares: Array  # [N, L + 1]
    reduced_costs: Array  # [N, L + 1]: rent + price * cost - reward
    unspent: Array
    price: Array
    rewards: Array  # [L]


def solve(distances: Array, weights: Array, radius: Array, max_steps: int) -> Result:
    """Solves for `[N, L]` distances and `[N]` weights that sum to 1. Only `value` has gradients."""

    @jax.custom_jvp
    def optimise(*problem: Array) -> tuple[_Certificate, Array]:
        return _optimise(*problem, max_steps=max_steps)

    @optimise.defjvp
    def refuse(*_: Any) -> Any:
        raise NotImplementedError("The joint likelihood has first derivatives only.")

    def outputs(certificate: _Certificate, steps: Array, weights: Array) -> tuple[Array, ...]:
        masses = matmul(weights, certificate.shares)
        return safe_log(masses).sum(), masses, certificate.gap, steps

    @jax.custom_jvp
    def optimum(distances: Array, weights: Array, radius: Array) -> tuple[Array, ...]:
        return outputs(*optimise(distances, weights, radius), weights)

    @optimum.defjvp
    @with_usual_promotion
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        (_, weights, _), (d_distances, d_weights, d_radius) = primals, tangents
        certificate, steps = optimise(*primals)
        results = outputs(certificate, steps, weights)
        # The envelope theorem: differentiate the Lagrangian with the solution held fixed.
        d_spent = (weights[:, None] * certificate.shares * d_distances).sum()
        d_value = certificate.price * (d_radius - d_spent) + (certificate.rents * d_weights).sum()
        return results, (d_value, *map(jnp.zeros_like, results[1:]))

    value, masses, gap, steps = optimum(distances, weights, radius)
    accepted = _TOLERANCES[distances.dtype.name][1]
    return Result(value, masses, gap, steps.astype(jnp.int32), gap <= accepted * len(masses))


def _optimise(*problem: Array, max_steps: int) -> tuple[_Certificate, Array]:
    distances, weights, radius = problem
    enough = 2 * (weights * distances.max(1)).sum()  # No plan can spend this much.
    budget = jnp.minimum(radius, enough)
    can_move = budget > 0
    certificate, steps = _interior_point(
        jnp.where(can_move, distances / nonzero(budget), 1),
        weights,
        jnp.where(can_move, max_steps, 0),
    )
    price = jnp.where(radius < enough, certificate.price / nonzero(budget), 0)
    certificate = _choose(can_move, certificate._replace(price=price), _at_rest(distances, weights))
    gap = jnp.where(jnp.isnan(budget), jnp.nan, certificate.gap)
    return certificate._replace(gap=gap), steps.astype(distances.dtype)


def _at_rest(distances: Array, weights: Array) -> _Certificate:
    """The exact solution at radius 0: each sample divides among the observations equal to it."""
    equal = (distances == 0).astype(distances.dtype)
    shares = equal / nonzero(equal.sum(1, keepdims=True))
    masses = matmul(weights, shares)
    rewards = jnp.where((masses > 0).all(), 1 / nonzero(masses), 0)
    rents = (equal * rewards).max(1)
    gains = (rewards - rents[:, None]) / nonzero(distances)
    price = jnp.max(gains, where=(distances > 0) & (weights[:, None] > 0), initial=0)
    return _Certificate(jnp.zeros_like(price), shares, price, rents)


def _interior_point(costs: Array, weights: Array, max_steps: Array) -> tuple[_Certificate, Array]:
    """Solves the program with a budget of 1, and keeps the best certificate that it meets."""
    count = costs.shape[1]
    target, accepted = (count * tolerance for tolerance in _TOLERANCES[costs.dtype.name])
    # Rows of weight 0 change nothing, but nearby ones would shorten the steps.
    padded_costs = jnp.pad(jnp.where(weights[:, None] > 0, costs, costs.max(0)), ((0, 0), (0, 1)))

    def unfinished(state: tuple[_Point, _Certificate, Array, Array]) -> Array:
        point, best, steps, stale = state
        settled = (best.gap <= target) | ((best.gap <= accepted) & (stale >= _PATIENCE))
        return ~settled & (steps < max_steps) & jnp.isfinite(point.price)

    def advance(state: tuple[_Point, _Certificate, Array, Array]) -> tuple[Any, ...]:
        point, best, steps, stale = state
        point = _predict_and_correct(point, padded_costs, weights, best.gap)
        latest = _certify(point, costs, weights)
        better = latest.gap < best.gap
        return point, _choose(better, latest, best), steps + 1, jnp.where(better, 0, stale + 1)

    start = _start(padded_costs, weights)
    state = (start, _certify(start, costs, weights), jnp.int32(0), jnp.int32(0))
    _, best, steps, _ = lax.while_loop(unfinished, advance, vary_together(state))
    return best, steps


def _start(costs: Array, weights: Array) -> _Point:
    """A strictly feasible point that spends at most half the budget."""
    count = costs.shape[1] - 1
    moving = jnp.minimum(1 / (count + 1), 1 / (2 * count * costs[:, :-1]))
    shares = jnp.concatenate([moving, 1 - moving.sum(1, keepdims=True)], 1)
    rewards = 1 / matmul(weights, moving)
    # At a price that makes every costly move a loss, the rents start small at any radius.
    break_even = jnp.max(rewards / nonzero(costs[:, :-1]), where=costs[:, :-1] > 0, initial=count)
    price = 2 * jnp.minimum(break_even, 1e4 * count)
    net_costs = price * costs - jnp.pad(rewards, (0, 1))
    reduced_costs = (
        net_costs + price * _evenness(weights)[:, None] - 2 * net_costs.min(1, keepdims=True)
    )
    unspent = 1 - matmul(weights, shares * costs).sum()
    return _Point(shares, reduced_costs, unspent, price, rewards)


def _evenness(weights: Array) -> Array:
    """Factors that give every row the same barrier, so that light rows do not block the steps."""
    return jnp.where(weights > 0, jnp.minimum(1 / nonzero(weights * (weights > 0).sum()), 1e8), 1)


def _certify(point: _Point, costs: Array, weights: Array) -> _Certificate:
    """Bounds the optimum from both sides, however far rounding has carried the iterate."""
    shares = point.shares[:, :-1] / jnp.maximum(point.shares[:, :-1].sum(1, keepdims=True), 1)
    shares /= jnp.maximum(matmul(weights, shares * costs).sum(), 1)
    # Any price gives a bound. A slightly higher one keeps rounding from showing up as rent.
    price = point.price * (1 + 4 * jnp.finfo(costs.dtype).eps)
    rents = jnp.maximum((point.rewards - price * costs).max(1), 0)
    best_scale = len(point.rewards) / (price + (weights * rents).sum())
    gap = -jnp.log(best_scale * point.rewards * matmul(weights, shares)).sum()
    return _Certificate(jnp.maximum(gap, 0), shares, best_scale * price, best_scale * rents)


def _predict_and_correct(point: _Point, costs: Array, weights: Array, gap: Array) -> _Point:
    """One step of Mehrotra's method."""
    direction = _factor_newton_system(point, costs, weights)
    zero = jnp.zeros_like(point.price)

    def complementarity(point: _Point) -> Array:
        products = matmul(weights, point.shares * point.reduced_costs).sum()
        return (products + point.unspent * point.price) / (costs.shape[1] + 1)

    affine = direction(zero, zero)
    reach = _longest_step(point, affine)
    now = complementarity(point)
    progress = complementarity(_move(point, affine, reach)) / now
    # Aiming far below the certified gap would only make the next system singular.
    centre = jnp.maximum(now * jnp.clip(progress**2, 0.02, 1), 0.03 * gap / costs.shape[1])
    # At a small radius a few rows carry the objective. Keeping them further from the boundary
    # takes fewer steps, and leaves a system that float32 can solve.
    importance = matmul(point.shares[:, :-1], point.rewards)
    importance = (_evenness(weights) + importance / matmul(weights, importance)) / 2
    step = direction(
        centre * importance[:, None] - reach * affine.shares * affine.reduced_costs,
        centre - reach * affine.unspent * affine.price,
    )
    return _move(point, step, 0.98 * _longest_step(point, step))


def _factor_newton_system(point: _Point, costs: Array, weights: Array) -> Any:
    """Returns a function from the two targets for complementarity to the Newton step."""
    shares, reduced_costs, unspent, price, rewards = point
    ease = shares / reduced_costs
    mix = ease / ease.sum(1, keepdims=True)
    easiest = ease.argmax(1)[:, None]
    weighted = weights[:, None] * ease

    def deviation(values: Array) -> Array:
        # One entry of each row of `ease` is huge. Measuring from it keeps its deviation accurate.
        values = values - jnp.take_along_axis(values, easiest, 1)
        return values - (mix * values).sum(1, keepdims=True)

    masses = matmul(weights, shares[:, :-1])
    cost_deviation = deviation(costs)
    # A graph Laplacian: its diagonal is summed from the other entries, so nothing cancels.
    coupling = jnp.fill_diagonal(matmul(weighted.T, mix), 0, inplace=False)[:-1]
    matrix = jnp.diag(coupling.sum(1) + masses / rewards) - coupling[:, :-1]
    border = -matmul(weights, ease * cost_deviation)[:-1]
    corner = matmul(weights, ease * cost_deviation**2).sum() + unspent / price
    matrix = jnp.block([[matrix, border[:, None]], [border[None], corner[None, None]]])
    scale = lax.rsqrt(jnp.diag(matrix))
    jitter = 8 * jnp.finfo(costs.dtype).eps * jnp.eye(len(matrix), dtype=costs.dtype)
    cholesky = jax.scipy.linalg.cho_factor(matrix * scale * scale[:, None] + jitter)
    # Rounding carries the reduced costs away from their definition, and each step brings them back.
    drift = deviation(price * costs - jnp.pad(rewards, (0, 1)) - reduced_costs)
    noise = 4 * jnp.finfo(costs.dtype).eps * (price * costs + jnp.pad(rewards, (0, 1)))
    drift = deviation(
        jnp.where(jnp.abs(drift) > noise + (mix * noise).sum(1, keepdims=True), drift, 0)
    )
    overspent = matmul(weights, shares * costs).sum() - 1

    def direction(target: Array, budget_target: Array) -> _Point:
        wanted = target / reduced_costs - shares
        surplus = wanted.sum(1, keepdims=True) + shares.sum(1, keepdims=True) - 1
        at_fixed_prices = wanted - mix * surplus - ease * drift
        right_side = jnp.append(
            1 / rewards - masses - matmul(weights, at_fixed_prices)[:-1],
            matmul(weights, at_fixed_prices * costs).sum() + overspent + budget_target / price,
        )
        solution = scale * jax.scipy.linalg.cho_solve(cholesky, scale * right_side)
        d_rewards, d_price = solution[:-1], solution[-1]
        change = d_price * cost_deviation - deviation(
            jnp.broadcast_to(jnp.pad(d_rewards, (0, 1)), costs.shape)
        )
        return _Point(
            at_fixed_prices - ease * change,
            change + drift + surplus / ease.sum(1, keepdims=True),
            (budget_target - unspent * d_price) / price - unspent,
            d_price,
            d_rewards,
        )

    return direction


def _longest_step(point: _Point, step: _Point) -> Array:
    """The longest step up to 1 that keeps every variable non-negative."""
    declines = [jnp.max(-change / value) for value, change in zip(point, step, strict=True)]
    return 1 / jnp.maximum(jnp.stack(declines).max(), 1)


def _move(point: _Point, step: _Point, length: Array) -> _Point:
    return jax.tree.map(lambda value, change: value + length * change, point, step)


def _choose(condition: Array, first: _Certificate, second: _Certificate) -> _Certificate:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
