"""A solver for NVIDIA GPUs, in Pallas: no sort, and no branch that makes the host wait.

Each thread owns a few queries, and streams a class's rows past them. `stream.py` is one such pass,
`threshold.py` repeats it until the cut is found, and `kernels.py` shares out the classes.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import ceil_div, pad_rows, round_up
from optlik_jax._src.knapsack.problem import (
    NO_ROW,
    Cut,
    DistanceProblem,
    Listing,
    Problem,
    Solution,
    map_query_tiles,
)
from optlik_jax._src.knapsack.shared import derivatives, sharded
from optlik_jax._src.knapsack.solver import Solver
from optlik_jax._src.knapsack.solvers.fused import distances, kernels, plan
from optlik_jax._src.knapsack.solvers.fused.plan import Plan
from optlik_jax._src.knapsack.solvers.fused.stream import UNREACHABLE
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.staging.backend import Backend, Platform

# The kernels compile under this JAX and later ones. The interpreter runs them under any.
_OLDEST_JAX = (0, 11, 2)
# Offsets into an array are 32-bit integers.
_MAX_ELEMENTS = 2**31 - 1


class Fused(Solver):
    """Finds each class's threshold in registers."""

    # Its lists cost little, and spare the backward pass a second product and all its selections.
    max_listed_rows = 2**26

    def runs_on(self, backend: Backend) -> bool:
        if backend.kind is not Platform.CUDA or not backend.has_custom_calls:
            return False
        return backend.is_stand_in or jax.__version_info__ >= _OLDEST_JAX

    def supports(self, problem: Problem, listing: Listing) -> bool:
        if problem.budget.dtype != jnp.float32:
            return False
        if not isinstance(problem, DistanceProblem) and problem.form is forms.MAPPED:
            return False
        # Even one program's queries have to fit in a tile.
        largest = plan.DEFAULT.lanes * _numbers_per_query(problem, listing, plan.DEFAULT)
        fits = largest <= 2 * plan.DEFAULT.tile_numbers
        return fits and problem.num_rows * problem.width <= _MAX_ELEMENTS

    def solve(self, problem: Problem, listing: Listing, backend: Backend) -> Solution:
        def on_this_device(problem: Problem, listing: Listing) -> Solution:
            chosen = plan.plan_for(len(problem.budget), backend.is_stand_in)
            return solve_and_count(problem, listing, chosen, counts_passes=False)[0]

        if problem.blocks.mesh_axes:
            return sharded.solve(on_this_device, problem, listing, backend)
        return on_this_device(problem, listing)

    def smooth_cut(self, problem: Problem, solution: Solution, backend: Backend) -> Cut:
        by_product = distances.uses_product(problem)
        return derivatives.smooth_cut(problem, solution, backend, lists_by_product=by_product)


def solve_and_count(
    problem: Problem, listing: Listing, plan: Plan, counts_passes: bool = True
) -> tuple[Solution, tuple[Int[Array, "queries classes"], ...] | None]:
    """Solves from this device's rows, and counts the passes over shortlists and over all rows."""
    layout = kernels.layout_of(problem, plan)
    distances_of = distances.bind(problem)

    def on_tile(part: Problem) -> tuple[Solution, tuple[Array, ...] | None]:
        num_queries = len(part.budget)
        part = _padded(part, round_up(num_queries, plan.lanes))
        outputs = kernels.run(part, layout, distances_of(part), listing, plan, counts_passes)
        outputs = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0)[:num_queries], outputs)
        return _as_solution(outputs, listing), outputs.passes

    num_queries = len(problem.budget)
    num_tiles = ceil_div(num_queries, plan.tile_queries(_numbers_per_query(problem, listing, plan)))
    if num_tiles == 1:
        return on_tile(problem)
    size = round_up(ceil_div(num_queries, num_tiles), plan.lanes)
    padded = _padded(problem, round_up(num_queries, size))
    results = map_query_tiles(on_tile, padded, size)
    return jax.tree.map(lambda array: array[:num_queries], results)


def _padded(problem: Problem, num_queries: int) -> Problem:
    fields = {name: pad_rows(getattr(problem, name), num_queries) for name in problem.per_query}
    return replace(problem, **fields)


def _numbers_per_query(problem: Problem, listing: Listing, plan: Plan) -> int:
    """Counts what the kernels read and write for each query, beside the model."""
    has_table = isinstance(problem, DistanceProblem) or distances.uses_product(problem)
    table = problem.num_rows * has_table * (1 if problem.has_shared_weights else 2)
    shortlists = plan.max_pieces(problem.num_rows) * (3 * plan.depth + 1)
    per_class = 5 + 2 * round_up(listing.length, plan.depth)
    return table + shortlists + problem.blocks.num_classes * per_class + 3 * problem.width


def _as_solution(outputs: kernels.Outputs, listing: Listing) -> Solution:
    threshold, weight, cost, tied = outputs.cut
    cut = Cut(jnp.where(threshold < UNREACHABLE, threshold, jnp.inf), weight, cost)
    if outputs.lists is None:
        rows = jnp.zeros((*tied.shape, 0), jnp.int32)
        return Solution(cut, tied, jnp.zeros(tied.shape, jnp.int32), rows, rows.astype(tied.dtype))

    listed, rows = outputs.lists
    moves = (listed <= threshold[..., None]) & (listed < UNREACHABLE)
    counts = moves.sum(-1, dtype=jnp.int32)
    if listing.sorted:
        counts = jnp.minimum(counts, listing.length)
    else:  # If even the last row that was listed moves, more may.
        counts = jnp.where(moves[..., -1], listing.length + 1, counts)
    rows = jnp.where(moves, rows, NO_ROW)[..., : listing.length]
    return Solution(
        cut, tied, counts, rows, jnp.where(moves, listed, jnp.inf)[..., : listing.length]
    )
