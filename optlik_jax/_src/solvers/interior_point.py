"""The convex program of Theorem B.5, by a primal-dual interior-point method.

    maximise    sum_l log(mass_l),   mass_l = sum_j w_j X_jl
    subject to  sum_jl w_j d_jl X_jl <= radius,   sum_l X_jl <= 1,   X >= 0.

`X_jl` is the share of sample `j` that goes to observation `l`, so rows of weight 0 need no care.
The multipliers are a price for the budget, a rent for each sample and a reward for each
observation. This file decides when to stop and gives the derivatives. `newton.py` takes the steps.
"""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from optlik_jax._src.core.numerics import matmul, safe_divisor, safe_log
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.solvers import newton
from optlik_jax._src.staging.varying import vary_together

# The duality gap for each observation at which to stop, a little above each dtype's rounding.
_TARGET_GAP = {"float32": 5e-6, "float64": 1e-11}
# The largest such gap that counts as converged.
_ACCEPTED_GAP = {"float32": 1e-4, "float64": 1e-7}
# A run that has converged stops after this many steps without a better gap.
_PATIENCE = 4


class Result(NamedTuple):
    """A feasible solution. The optimum lies between `value` and `value + gap`."""

    value: Float[Array, ""]
    masses: Float[Array, " observations"]
    gap: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class _Certificate(NamedTuple):
    """A feasible point, with multipliers that bound the optimum from above."""

    gap: Float[Array, ""]
    shares: Float[Array, "rows observations"]
    price: Float[Array, ""]
    rents: Float[Array, " rows"]


class _State(NamedTuple):
    iterate: newton.Iterate
    best: _Certificate
    steps: Int[Array, ""]
    steps_since_best: Int[Array, ""]


def solve(
    distances: Float[Array, "rows observations"],
    weights: Float[Array, " rows"],
    radius: Float[Array, ""],
    max_steps: int,
) -> Result:
    """Solves the program for weights that sum to 1. Only the value has derivatives."""

    # The derivative rule below calls this, so a second derivative ends up here.
    @jax.custom_jvp
    def optimise(distances: Array, weights: Array, radius: Array) -> tuple[_Certificate, Array]:
        return _optimise(distances, weights, radius, max_steps)

    @optimise.defjvp
    def refuse(*_: object) -> NoReturn:
        raise NotImplementedError("The joint likelihood has first derivatives only.")

    def outputs(certificate: _Certificate, steps: Array, weights: Array) -> tuple[Array, ...]:
        masses = matmul(weights, certificate.shares)
        return safe_log(masses).sum(), masses, certificate.gap, steps

    @jax.custom_jvp
    def optimum(distances: Array, weights: Array, radius: Array) -> tuple[Array, ...]:
        certificate, steps = optimise(distances, weights, radius)
        return outputs(certificate, steps, weights)

    @optimum.defjvp
    @with_standard_promotion
    def optimum_jvp(
        primals: tuple[Array, ...], tangents: tuple[Array, ...]
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        distances, weights, radius = primals
        d_distances, d_weights, d_radius = tangents
        certificate, steps = optimise(distances, weights, radius)
        results = outputs(certificate, steps, weights)
        # By the envelope theorem, differentiate the Lagrangian with the solution held fixed:
        #
        #     d value = price * (d radius - sum_jl w_j X_jl d d_jl) + sum_j rent_j d w_j.
        d_spent = (weights[:, None] * certificate.shares * d_distances).sum()
        d_value = certificate.price * (d_radius - d_spent) + (certificate.rents * d_weights).sum()
        return results, (d_value, *map(jnp.zeros_like, results[1:]))

    value, masses, gap, steps = optimum(distances, weights, radius)
    converged = gap <= _ACCEPTED_GAP[distances.dtype.name] * len(masses)
    return Result(value, masses, gap, steps.astype(jnp.int32), converged)


def _optimise(
    distances: Float[Array, "rows observations"],
    weights: Float[Array, " rows"],
    radius: Float[Array, ""],
    max_steps: int,
) -> tuple[_Certificate, Float[Array, ""]]:
    """Rescales the problem to a budget of 1, and deals with radii of 0 and of infinity."""
    # No plan can spend this much, so a larger radius changes nothing and has no price.
    ample = 2 * (weights * distances.max(1)).sum()
    budget = jnp.minimum(radius, ample)
    can_move = budget > 0

    costs = jnp.where(can_move, distances / safe_divisor(budget), 1)
    certificate, steps = _iterate(costs, weights, jnp.where(can_move, max_steps, 0))
    price = jnp.where(radius < ample, certificate.price / safe_divisor(budget), 0)
    certificate = certificate._replace(price=price)

    certificate = _select(can_move, certificate, _solve_at_radius_zero(distances, weights))
    gap = jnp.where(jnp.isnan(budget), jnp.nan, certificate.gap)
    # As a float, the count has an ordinary tangent of 0.
    return certificate._replace(gap=gap), steps.astype(distances.dtype)


def _solve_at_radius_zero(
    distances: Float[Array, "rows observations"], weights: Float[Array, " rows"]
) -> _Certificate:
    """Divides each sample evenly among the observations that equal it, which is exact."""
    is_equal = (distances == 0).astype(distances.dtype)
    shares = is_equal / safe_divisor(is_equal.sum(1, keepdims=True))
    masses = matmul(weights, shares)
    rewards = jnp.where((masses > 0).all(), 1 / safe_divisor(masses), 0)
    rents = (is_equal * rewards).max(1)
    # The price is what the first unit of budget would gain, on the best move.
    gains = (rewards - rents[:, None]) / safe_divisor(distances)
    price = jnp.max(gains, where=(distances > 0) & (weights[:, None] > 0), initial=0)
    return _Certificate(jnp.zeros_like(price), shares, price, rents)


def _iterate(
    costs: Float[Array, "rows observations"],
    weights: Float[Array, " rows"],
    max_steps: Int[Array, ""],
) -> tuple[_Certificate, Int[Array, ""]]:
    """Solves the program with a budget of 1, and returns the best certificate that it meets."""
    num_observations = costs.shape[1]
    target_gap = num_observations * _TARGET_GAP[costs.dtype.name]
    accepted_gap = num_observations * _ACCEPTED_GAP[costs.dtype.name]
    # Rows of weight 0 change nothing, but nearby ones would shorten the steps.
    step_costs = jnp.where(weights[:, None] > 0, costs, costs.max(0))
    step_costs = jnp.pad(step_costs, ((0, 0), (0, 1)))  # Staying put costs nothing.

    def is_unfinished(state: _State) -> Array:
        has_stalled = (state.best.gap <= accepted_gap) & (state.steps_since_best >= _PATIENCE)
        is_done = (state.best.gap <= target_gap) | has_stalled
        return ~is_done & (state.steps < max_steps) & jnp.isfinite(state.iterate.price)

    def advance(state: _State) -> _State:
        iterate = newton.step(state.iterate, step_costs, weights, state.best.gap)
        latest = _certify(iterate, costs, weights)
        is_better = latest.gap < state.best.gap
        return _State(
            iterate=iterate,
            best=_select(is_better, latest, state.best),
            steps=state.steps + 1,
            steps_since_best=jnp.where(is_better, 0, state.steps_since_best + 1),
        )

    start = newton.start(step_costs, weights)
    state = _State(start, _certify(start, costs, weights), jnp.int32(0), jnp.int32(0))
    state = lax.while_loop(is_unfinished, advance, vary_together(state))
    return state.best, state.steps


def _certify(
    iterate: newton.Iterate,
    costs: Float[Array, "rows observations"],
    weights: Float[Array, " rows"],
) -> _Certificate:
    """Bounds the optimum from both sides, however far rounding has carried the iterate."""
    # From below: shrink the shares until both constraints hold.
    shares = iterate.shares[:, :-1]
    shares /= jnp.maximum(shares.sum(1, keepdims=True), 1)
    shares /= jnp.maximum(matmul(weights, shares * costs).sum(), 1)

    # From above: take any price p and rewards r, and rent_j = max(0, max_l r_l - p c_jl). Every
    # plan has sum_l r_l mass_l <= p + sum_j w_j rent_j, and log(mass) <= r mass - 1 - log(r). With
    # all the multipliers scaled by the best factor, t = L / (p + sum_j w_j rent_j), this gives
    #
    #     optimum <= -sum_l log(t r_l).
    #
    # A slightly higher price keeps rounding from showing up as rent.
    price = iterate.price * (1 + 4 * jnp.finfo(costs.dtype).eps)
    rents = jnp.maximum((iterate.rewards - price * costs).max(1), 0)
    factor = len(iterate.rewards) / (price + (weights * rents).sum())
    gap = -jnp.log(factor * iterate.rewards * matmul(weights, shares)).sum()
    return _Certificate(jnp.maximum(gap, 0), shares, factor * price, factor * rents)


def _select(condition: Array, if_true: _Certificate, if_false: _Certificate) -> _Certificate:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
