"""Extends a solver of one device's rows to samples that are split, inside `shard_map`."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.grouping.blocks import one_class
from optlik_jax._src.knapsack.problem import (
    CutAndTied,
    DistanceProblem,
    Listing,
    Problem,
    Solution,
    map_query_tiles,
)
from optlik_jax._src.knapsack.shared import certificates
from optlik_jax._src.knapsack.shared.certificates import UNKNOWN_FLOOR, Shortlist, absent_key
from optlik_jax._src.staging.backend import Backend

LocalSolver: TypeAlias = Callable[[Problem, Listing], Solution]

# Each device offers the others this many times the rows of an average class, for each query and
# class, within these bounds. More seldom move.
_EXCHANGED_CLASSES = 8
_EXCHANGED_ROWS = (32, 256)
# The lists of all the devices may fill this many tiles at once.
_TILES_OF_LISTS = 4


def solve(
    solve_locally: LocalSolver, problem: Problem, listing: Listing, backend: Backend
) -> Solution:
    """Solves on the union of the devices' lists.

    Each device first solves alone, with the whole budget. More samples can only lower the
    threshold, so the rows that move locally include all of its rows that move globally.
    """
    blocks = problem.blocks
    average_class = ceil_div(problem.num_rows, blocks.num_classes)
    length = int(np.clip(_EXCHANGED_CLASSES * average_class, *_EXCHANGED_ROWS))

    def on_tile(part: Problem) -> tuple[Solution, Array]:
        local = solve_locally(part, Listing(length, listing.weightless))
        shortlist = _as_shortlist(part, local)
        keys, weights, floor = certificates.exchange(shortlist, blocks.mesh_axes)
        cut, tied = _solve_lists(solve_locally, part, from_bits(keys), weights)
        shortlist = shortlist._replace(floor=floor)
        solution, certified = certificates.certify(shortlist, cut, tied, listing.length)
        # The local lists may be in no order, so all that this device found has to fit.
        return solution._replace(counts=jnp.maximum(solution.counts, local.counts)), certified

    num_listed = math.prod(map(lax.axis_size, blocks.mesh_axes)) * blocks.num_classes * length
    size = max(_TILES_OF_LISTS * backend.tile_elements // num_listed, 1)
    fits = len(problem.budget) <= size
    solution, certified = on_tile(problem) if fits else map_query_tiles(on_tile, problem, size)
    return certificates.with_fallback(problem, solution, certified, backend)


def _as_shortlist(problem: Problem, local: Solution) -> Shortlist:
    """Turns the rows that move on this device into a shortlist. All others lie beyond those."""
    keys = to_bits(local.distances)
    is_unlimited = jnp.isinf(local.cut.threshold)
    has_unreachable_rows = is_unlimited & (local.tied > 0)
    lists_every_row = is_unlimited & (local.tied == 0)
    floor = jnp.where(lists_every_row, absent_key(keys), to_bits(local.cut.threshold) + 1)

    is_too_short = local.counts > local.rows.shape[-1]
    is_useless = is_too_short | jnp.isnan(local.cut.cost) | has_unreachable_rows
    weights = jnp.where(local.rows < 0, 0, problem.weights[local.rows])
    return Shortlist(keys, local.rows, weights, jnp.where(is_useless, UNKNOWN_FLOOR, floor))


def _solve_lists(
    solve_locally: LocalSolver,
    problem: Problem,
    distances: Float[Array, "queries classes joined"],
    weights: Float[Array, "queries classes joined"],
) -> CutAndTied:
    """Solves each joined list, as a query of its own with one class."""
    length = distances.shape[-1]
    lists = DistanceProblem(
        distances=distances.reshape(-1, length),
        weights=weights.reshape(-1, length),
        budget=problem.budget.reshape(-1, 1),
        labels=jnp.zeros(length, jnp.int32),
        blocks=one_class(length),
        solver=problem.solver,
    )
    solution = solve_locally(lists, Listing(length=1))  # Only with a list is the tied weight right.
    return jax.tree.map(
        lambda array: array.reshape(problem.budget.shape), (solution.cut, solution.tied)
    )
