"""Runs the C++ kernel on samples that are split across devices, inside `shard_map`."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.grouping.blocks import one_class
from optlik_jax._src.knapsack.problem import CutAndTied, DistanceProblem, Listing, Problem, Solution
from optlik_jax._src.knapsack.shared import certificates
from optlik_jax._src.knapsack.shared.certificates import UNKNOWN_FLOOR, Shortlist, absent_key
from optlik_jax._src.knapsack.solvers.native import calls
from optlik_jax._src.staging.backend import CPU

# The rows that each device offers the others, for each query and class. More seldom move.
_EXCHANGED_ROWS = 256


def solve(problem: Problem, listing: Listing) -> Solution:
    """Solves on the union of the devices' lists.

    Each device first solves alone, with the whole budget. More samples can only lower the
    threshold, so the rows that move locally include all of its rows that move globally.
    """
    local = calls.solve(problem, Listing(_EXCHANGED_ROWS, listing.weightless))
    shortlist = _as_shortlist(problem, local)
    keys, weights, floor = certificates.exchange(shortlist, problem.blocks.mesh_axes)
    cut, tied = _solve_lists(problem, from_bits(keys), weights)
    solution, certified = certificates.certify(
        shortlist._replace(floor=floor), cut, tied, listing.length
    )
    # The kernel's lists are in no order, so all that this device found has to fit.
    solution = solution._replace(counts=jnp.maximum(solution.counts, local.counts))
    return certificates.with_fallback(problem, solution, certified, CPU)


def _as_shortlist(problem: Problem, local: Solution) -> Shortlist:
    """Turns the rows that move on this device into a shortlist. All others lie beyond those."""
    keys = to_bits(local.distances)
    is_unlimited = jnp.isinf(local.cut.threshold)
    has_unreachable_rows = is_unlimited & (local.tied > 0)
    lists_every_row = is_unlimited & (local.tied == 0)
    floor = jnp.where(lists_every_row, absent_key(keys), to_bits(local.cut.threshold) + 1)

    is_useless = (local.counts > _EXCHANGED_ROWS) | jnp.isnan(local.cut.cost) | has_unreachable_rows
    weights = jnp.where(local.rows < 0, 0, problem.weights[local.rows])
    return Shortlist(keys, local.rows, weights, jnp.where(is_useless, UNKNOWN_FLOOR, floor))


def _solve_lists(
    problem: Problem,
    distances: Float[Array, "queries classes joined"],
    weights: Float[Array, "queries classes joined"],
) -> CutAndTied:
    """Has the kernel solve each joined list, as a query of its own with one class."""
    length = distances.shape[-1]
    lists = DistanceProblem(
        distances=distances.reshape(-1, length),
        weights=weights.reshape(-1, length),
        budget=problem.budget.reshape(-1, 1),
        labels=jnp.zeros(length, jnp.int32),
        blocks=one_class(length),
        solver=problem.solver,
    )
    solution = calls.solve(lists, Listing(length=1))  # Only with a list is the tied weight right.
    return jax.tree.map(
        lambda array: array.reshape(problem.budget.shape), (solution.cut, solution.tied)
    )
