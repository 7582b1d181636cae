"""The paper's greedy rule on a sorted shortlist of each class.

It runs in the stages of `Stage`, each only if those before it have left a cut uncertified.
`plan.py` decides their sizes. This is an accelerator's program, on whatever platform it runs.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, UInt

from optlik_jax._src.core.bits import bits_of_constant, from_bits
from optlik_jax._src.core.numerics import fused_sum
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.knapsack.problem import (
    Cut,
    CutAndTied,
    Listing,
    Problem,
    Solution,
    map_query_tiles,
    with_sorted_lists,
    without_lists,
)
from optlik_jax._src.knapsack.shared import certificates
from optlik_jax._src.knapsack.shared.certificates import UNKNOWN_FLOOR, Shortlist, absent_key
from optlik_jax._src.knapsack.solver import Solver
from optlik_jax._src.knapsack.solvers.sort import shortlist
from optlik_jax._src.knapsack.solvers.sort.plan import ListPlan, SortPlan, plan_for
from optlik_jax._src.staging.backend import ACCELERATOR, Backend, by_compiler, computed_once
from optlik_jax._src.staging.branching import all_in_batch, max_in_batch

# A sorted list is priced at every this many keys, and then between two of those. A list's length is
# a multiple of it.
_COARSE_STEP = 16


class Stage(enum.IntEnum):
    """The ways in which a cut is found, from the cheapest to the most expensive."""

    WHOLE_CLASSES = 0  # No class is much longer than the average, so each is listed whole.
    NEAREST_BLOCKS = 1  # Each class lists its most promising rows, as many as an average one has.
    LONG_LISTS = 2  # The largest classes that are still uncertified list more.
    BISECTION = 3  # Passes over all the rows find the threshold.


class StagedSolution(NamedTuple):
    """A solution, and the `Stage` that found each of its cuts."""

    solution: Solution
    stage: UInt[Array, "queries classes"]


class Sort(Solver):
    """Sorts only the nearest rows of each class, and proves that those were enough."""

    def solve(self, problem: Problem, listing: Listing, backend: Backend) -> Solution:
        solution, stage = solve_from_lists(problem, listing)
        certified = stage < Stage.BISECTION.value
        solution = certificates.with_fallback(problem, solution, certified, backend)
        return with_sorted_lists(solution) if listing.sorted else solution

    def smooth_cut(self, problem: Problem, solution: Solution, backend: Backend) -> Cut:
        return super().smooth_cut(problem, solution, ACCELERATOR)


def solve_from_lists(problem: Problem, listing: Listing) -> StagedSolution:
    """Runs every stage but the last, and marks the cuts that are left for that."""
    plan = plan_for(problem)
    if (whole_plan := plan.whole_classes) is None:
        return _from_nearest_blocks(problem, listing, plan)

    def from_whole_classes() -> StagedSolution:
        lists_for = shortlist.bind_whole_classes(problem, listing, whole_plan)
        return _run_stage(Stage.WHOLE_CLASSES, problem, listing, whole_plan, lists_for)

    # A later branch also serves what an earlier one does, so a `vmap` takes the latest it needs.
    branches = [from_whole_classes, lambda: _from_nearest_blocks(problem, listing, plan)]
    choice = jnp.minimum(shortlist.count_longer(problem.blocks, whole_plan.list_blocks), 1)
    if plan.max_unlisted is not None and not (listing.sorted or listing.ranked):
        branches.append(lambda: _left_for_bisection(problem, listing))
        num_longer = shortlist.count_longer(problem.blocks, plan.nearest_blocks.list_blocks)
        choice = jnp.where(num_longer > plan.max_unlisted, 2, choice)
    return lax.switch(max_in_batch(choice), branches)


def _left_for_bisection(problem: Problem, listing: Listing) -> StagedSolution:
    """Lists nothing, and marks every cut for the last stage."""
    zeros = jnp.zeros_like(problem.budget)
    solution = without_lists(Cut(zeros, zeros, zeros), zeros, listing)
    return StagedSolution(solution, jnp.full_like(zeros, Stage.BISECTION.value, np.uint8))


def _from_nearest_blocks(problem: Problem, listing: Listing, plan: SortPlan) -> StagedSolution:
    classes = jnp.arange(problem.blocks.num_classes)
    lists_for = shortlist.bind_nearest_blocks(problem, listing, plan.nearest_blocks, classes)
    first = _run_stage(Stage.NEAREST_BLOCKS, problem, listing, plan.nearest_blocks, lists_for)
    if (long_plan := plan.long_lists) is None:
        return first
    return lax.cond(
        all_in_batch(first.stage < Stage.BISECTION.value),
        lambda: first,
        lambda: _retry_with_long_lists(problem, listing, long_plan, first),
    )


def _retry_with_long_lists(
    problem: Problem, listing: Listing, plan: ListPlan, first: StagedSolution
) -> StagedSolution:
    """Solves the largest of the classes that have an uncertified cut again."""
    blocks = problem.blocks
    sizes = blocks.sum_over_shards(jnp.diff(blocks.bounds()))
    is_certified = (first.stage < Stage.BISECTION.value).all(0)
    _, classes = lax.top_k(jnp.where(is_certified, 0, sizes), plan.num_classes)

    lists_for = shortlist.bind_nearest_blocks(problem, listing, plan, classes)
    of_those_classes = replace(problem, budget=problem.budget[:, classes])
    second = _run_stage(Stage.LONG_LISTS, of_those_classes, listing, plan, lists_for)

    # Each class gathers its new answer, if it has one. Writing the answers in would be a scatter.
    matches = classes == jnp.arange(blocks.num_classes)[:, None]

    def merge(old: Array, new: Array) -> Array:
        is_retried = matches.any(1).reshape(-1, *[1] * (old.ndim - 2))
        return jnp.where(is_retried, new[:, matches.argmax(1)], old)

    return jax.tree.map(merge, first, second)


def _run_stage(
    stage: Stage,
    problem: Problem,
    listing: Listing,
    plan: ListPlan,
    lists_for: Callable[[Problem], Shortlist],
) -> StagedSolution:
    """Solves tile by tile from shortlists, and marks what they leave for the bisection."""

    def on_tile(part: Problem) -> StagedSolution:
        lists = lists_for(part)
        lists = lists._replace(keys=computed_once(lists.keys))
        keys, weights, floor = certificates.exchange(lists, problem.blocks.mesh_axes)
        cut, tied = _cut_of_lists(keys, weights, part.budget)
        lists = lists._replace(floor=jnp.where(jnp.isnan(cut.cost), UNKNOWN_FLOOR, floor))
        if listing.length:  # The rows that move have to come first.
            keys, rows = lax.sort(jnp.broadcast_arrays(lists.keys, lists.rows), is_stable=False)
            lists = lists._replace(keys=keys, rows=rows)

        solution, certified = certificates.certify(lists, cut, tied, listing.length)
        is_done = certified | ~(part.budget >= 0)
        stages = jnp.where(is_done, np.uint8(stage), np.uint8(Stage.BISECTION))
        return StagedSolution(solution, stages)

    return map_query_tiles(on_tile, problem, plan.tile_queries)


def _cut_of_lists(
    keys: UInt[Array, "queries classes length"],
    weights: Float[Array, "#queries classes length"],
    budget: Float[Array, "queries classes"],
) -> CutAndTied:
    """Finds the first distance, in sorted order, at which the cost exceeds the budget.

    Masked sums price every 16th distance, and then the 16 between two of those. So only the keys
    go through the sort, and no cumulative sum is written out.
    """
    infinity = bits_of_constant(np.inf, budget.dtype)

    def is_over_budget(
        probes: UInt[Array, "queries classes probes"],
    ) -> Bool[Array, "queries classes probes"]:
        is_within = keys[..., None, :] <= jnp.minimum(probes, infinity - 1)[..., None]
        costs = weights[..., None, :] * jnp.where(is_within, from_bits(keys)[..., None, :], 0)
        # A CPU that stands in for a device would write out the terms of a long sum.
        in_spans = costs.reshape(*probes.shape, -1, _COARSE_STEP)
        totals = by_compiler(lambda: fused_sum(in_spans, 4).sum(3), lambda: fused_sum(costs, 3))
        return totals > budget[..., None]

    probes = keys
    if keys.shape[-1] > _COARSE_STEP:
        spans = lax.sort(keys, is_stable=False).reshape(*budget.shape, -1, _COARSE_STEP)
        span = (~is_over_budget(spans[..., :-1, -1])).sum(-1, dtype=jnp.int32)
        probes = jnp.take_along_axis(spans, span[..., None, None], 2, mode="clip")[:, :, 0]
    threshold = probes.min(-1, keepdims=True, where=is_over_budget(probes), initial=infinity)

    is_below = keys < threshold
    is_nan = (keys > infinity) & (keys != absent_key(keys))
    weights = jnp.broadcast_to(weights, keys.shape)
    cut = Cut(
        threshold=from_bits(threshold[..., 0]),
        weight=weights.sum(-1, where=is_below),
        cost=(weights * jnp.where(is_below | is_nan, from_bits(keys), 0)).sum(-1),
    )
    return cut, weights.sum(-1, where=keys == threshold)
