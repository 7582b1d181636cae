"""Solves the knapsack when the samples are split across devices, inside `shard_map`.

Each device lists its own nearest rows, with a floor under the rest. The devices exchange those
lists, and each solves on their union, whose floor is the lowest of theirs. No point ever leaves its
device. If the floor certifies nothing, the fallback needs only sums over classes, which `Blocks`
completes across devices. That is also all that the `"search"` solver needs.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, UInt

from optlik_jax._src.core.backend import CPU
from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.core.blocks import one_class
from optlik_jax._src.solvers.knapsack import bisection, certificates, native
from optlik_jax._src.solvers.knapsack.certificates import (
    UNKNOWN_FLOOR,
    Shortlist,
    absent_key,
)
from optlik_jax._src.solvers.knapsack.problem import (
    CutAndTied,
    DistanceProblem,
    Listing,
    Problem,
    Solution,
)

# The rows that each device offers the others, for each query and class. More seldom move.
_EXCHANGED_ROWS = 256


def exchange(
    shortlist: Shortlist, mesh_axes: tuple[str, ...]
) -> tuple[
    UInt[Array, "queries classes joined"],
    Float[Array, "#queries classes joined"],
    UInt[Array, "queries classes"],
]:
    """Returns the keys and the weights of every device's lists together, and their lowest floor."""
    if not mesh_axes:
        return shortlist.keys, shortlist.weights, shortlist.floor
    length = shortlist.keys.shape[-1]
    weights = jnp.broadcast_to(shortlist.weights, shortlist.keys.shape)
    message = jnp.concatenate([shortlist.keys, to_bits(weights), shortlist.floor[..., None]], -1)

    # One collective carries it all: each device fills its own slot, and the sum has every slot.
    num_shards = math.prod(map(lax.axis_size, mesh_axes))
    is_this_device = jnp.arange(num_shards) == lax.axis_index(mesh_axes)
    messages = lax.psum(jnp.where(is_this_device[:, None], message[:, :, None], 0), mesh_axes)

    keys = messages[..., :length].reshape(*shortlist.floor.shape, -1)
    weights = from_bits(messages[..., length:-1]).reshape(keys.shape)
    return keys, weights, messages[..., -1].min(-1)


def solve_on_kernel(problem: Problem, listing: Listing) -> Solution:
    """Solves with the C++ kernel.

    Each device first solves alone, with the whole budget. More samples can only lower the
    threshold, so the rows that move locally include all of its rows that move globally.
    """
    local = native.solve(problem, Listing(_EXCHANGED_ROWS, listing.weightless))
    shortlist = _as_shortlist(problem, local)
    keys, weights, floor = exchange(shortlist, problem.blocks.mesh_axes)
    cut, tied = _solve_lists(problem, from_bits(keys), weights)
    solution, certified = certificates.certify(
        shortlist._replace(floor=floor), cut, tied, listing.length
    )
    # The kernel's lists are in no order, so all that this device found has to fit.
    solution = solution._replace(counts=jnp.maximum(solution.counts, local.counts))

    def by_bisection(problem: Problem) -> CutAndTied:
        solution = bisection.solve(problem, Listing(), CPU)
        return solution.cut, solution.tied

    return certificates.with_fallback(by_bisection, problem, solution, certified)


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
    solution = native.solve(lists, Listing(length=1))  # Only with a list is the tied weight right.
    return jax.tree.map(
        lambda array: array.reshape(problem.budget.shape), (solution.cut, solution.tied)
    )
