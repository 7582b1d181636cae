"""Hands a problem to its solver, which is chosen only when the program is lowered.

Solving is one `Operation`, so it brings its own rules for derivatives and for `vmap`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import get_args

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.backend import ACCELERATOR, Backend
from optlik_jax._src.core.blocks import Blocks
from optlik_jax._src.core.primitive import (
    Arrays,
    MappedAxes,
    Operation,
    OptionalArrays,
    apply_linear_map,
    shapes_of,
)
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.solvers.knapsack import (
    bisection,
    derivatives,
    greedy,
    library,
    native,
    sharded,
    sort,
)
from optlik_jax._src.solvers.knapsack.problem import (
    Cut,
    Index,
    Listing,
    PointProblem,
    Problem,
    Solution,
    Solver,
    solution_from_leaves,
    solution_shapes,
    with_sorted_lists,
    without_lists,
)

SOLVERS: tuple[Solver, ...] = get_args(Solver)
# The backward pass keeps lists of at most this many rows. More seldom move at a useful radius.
_MAX_LIST_LENGTH = 128
# It keeps this many rows in all the lists together, which is 48 MiB with their distances.
_MAX_LISTED_ROWS = 3 * 2**21
# On an accelerator, "auto" is "greedy" up to the rows that a GPU sorts in one pass, and up to about
# the terms of distances that it adds while the host decides one branch of "sort". Both are
# estimates: they were never timed on a device.
_MAX_GREEDY_ROWS = 1024
_MAX_GREEDY_TERMS = 2**27
_NO_LISTS = Listing()
_NO_ROW = 2**31 - 1


def chosen_solver(problem: Problem, backend: Backend) -> Solver:
    """Returns the solver that runs. Where the kernel cannot run, `"native"` is like `"auto"`."""
    if may_use_kernel(problem.solver, backend):
        return "native"
    solver = problem.solver
    if solver in ("auto", "native"):
        if backend.is_cpu:
            return "search"
        solver = "greedy" if _is_small(problem) else "sort"
    # With its samples on several devices, a class cannot be sorted whole.
    return "sort" if solver == "greedy" and problem.blocks.mesh_axes else solver


def may_use_kernel(solver: Solver, backend: Backend | None = None) -> bool:
    """Returns whether this choice leads to the C++ kernel on a back end, or else on some."""
    if solver not in ("auto", "native"):
        return False
    return backend is None or (backend.has_custom_calls and library.is_available())


def build_index(
    form: Form,
    points: Float[Array, "rows features"],
    params: Float[Array, "kinds features"],
    weights: Float[Array, " rows"],
    blocks: Blocks,
    with_tree: bool,
) -> Index:
    """Builds the kernel's index, with no derivative. Elsewhere it is a stand-in that XLA drops."""
    arrays, structure = jax.tree.flatten(lax.stop_gradient((points, params, weights, blocks)))
    shapes = native.index_shapes(form, points, params, blocks, with_tree)

    def run(backend: Backend, arrays: Arrays) -> Arrays:
        if not may_use_kernel("auto", backend):
            # Its slots name no row, so the kernel would refuse it, and not give wrong answers.
            return [jnp.full(shape.shape, _NO_ROW, shape.dtype) for shape in shapes]
        points, params, weights, blocks = jax.tree.unflatten(structure, arrays)
        return native.build_index(form, points, params, weights, blocks, with_tree)

    slots, panels, *optional = Operation(name="build_index", run=run, results=shapes)(arrays)
    # Checkpoint libraries refuse empty arrays.
    boxes, centre, mapped = (array if array.size else None for array in optional)
    return Index(slots, panels, boxes, centre, mapped)


def solve(problem: Problem, listing: Listing = _NO_LISTS) -> Solution:
    """Solves a problem. The cut has derivatives, and the rest of the solution has none."""
    if problem.solver == "native":
        library.require()
    shapes = solution_shapes(problem, listing)
    if problem.budget.size == 0:
        return solution_from_leaves(*(jnp.zeros(shape.shape, shape.dtype) for shape in shapes))

    # A small change of the budget leaves the cut where it is.
    problem = replace(_with_index(problem), budget=lax.stop_gradient(problem.budget))
    arrays, structure = jax.tree.flatten(problem)
    as_problem = functools.partial(jax.tree.unflatten, structure)

    def run(backend: Backend, arrays: Arrays) -> Arrays:
        return jax.tree.leaves(_run_solver(as_problem(arrays), listing, backend))

    def jvp(arrays: Arrays, tangents: OptionalArrays) -> tuple[Arrays, OptionalArrays]:
        solution, cut_tangent = _solve_jvp(as_problem(arrays), as_problem(tangents), listing)
        others = [None] * (len(shapes) - len(cut_tangent))
        return jax.tree.leaves(solution), [*cut_tangent, *others]

    def batching_rule(arrays: Arrays, axes: MappedAxes) -> Arrays | None:
        return _solve_as_more_queries(as_problem(arrays), as_problem(axes), listing)

    operation = Operation(
        name="knapsack", run=run, results=shapes, jvp=jvp, batching_rule=batching_rule
    )
    return solution_from_leaves(*operation(arrays))


def _is_small(problem: Problem) -> bool:
    width = problem.points.shape[1] if isinstance(problem, PointProblem) else 1
    terms = len(problem.budget) * problem.num_rows * width
    return problem.num_rows <= _MAX_GREEDY_ROWS and terms <= _MAX_GREEDY_TERMS


def _with_index(problem: Problem) -> Problem:
    """Adds the kernel's index if it may be needed, so that both passes share one."""
    if not isinstance(problem, PointProblem):
        return problem
    if problem.index is not None or not may_use_kernel(problem.solver):
        return problem
    index = build_index(
        problem.form, problem.points, problem.params, problem.weights, problem.blocks, False
    )
    return replace(problem, index=index)


def _run_solver(problem: Problem, listing: Listing, backend: Backend) -> Solution:
    solver = chosen_solver(problem, backend)
    if solver == "native":
        solve = sharded.solve_on_kernel if problem.blocks.mesh_axes else native.solve
        return solve(problem, listing)
    if solver == "greedy" and not listing.sorted:  # It makes no lists.
        return without_lists(*greedy.solve(problem, backend), listing)

    if solver == "search":
        solution = bisection.solve(problem, listing, backend)
    else:
        solution = sort.solve(problem, listing).solution
    return with_sorted_lists(solution) if listing.sorted else solution


def _solve_as_more_queries(problem: Problem, axes: Problem, listing: Listing) -> Arrays | None:
    """Solves a batch in which only the queries differ as one larger problem, or returns None.

    Args:
        problem: has a leading batch axis on some of its leaves.
        axes: has 0 in place of those leaves, and None in place of the others.
        listing: the lists to return.
    """
    if jax.tree.leaves(replace(axes, **dict.fromkeys(problem.per_query))):
        return None
    mapped = [name for name in problem.per_query if getattr(axes, name) is not None]
    batch_size, num_queries = getattr(problem, mapped[0]).shape[:2]

    def joined(name: str) -> Array:
        array = getattr(problem, name)
        if name not in mapped:
            array = jnp.broadcast_to(array, (batch_size, *array.shape))
        return array.reshape(batch_size * num_queries, *array.shape[2:])

    larger = replace(problem, **{name: joined(name) for name in problem.per_query})
    results = jax.tree.leaves(solve(larger, listing))
    return [result.reshape(batch_size, num_queries, *result.shape[1:]) for result in results]


def _solve_jvp(problem: Problem, tangents: Problem, listing: Listing) -> tuple[Solution, Cut]:
    """Returns the solution and the tangent of its cut. A leaf of `tangents` is None for zero.

    The tangent is a linear map of its own, whose transpose may again be the C++ kernel.
    """
    names = [name for name in problem.variables if getattr(tangents, name) is not None]
    longer_listing = dataclasses.replace(
        listing,
        length=max(listing.length, _list_length_for_derivatives(problem)),
        weightless=listing.weightless or "weights" in names,
    )
    solution = solve(problem, longer_listing)
    fixed, structure = jax.tree.flatten((problem, solution))

    def push_forward(backend: Backend, fixed: Arrays, tangents: Arrays) -> Arrays:
        problem, solution = jax.tree.unflatten(structure, fixed)
        cut, variables = _cut_as_function(problem, solution, names, backend)
        return jax.jvp(cut, variables, list(tangents))[1]

    def pull_back(backend: Backend, fixed: Arrays, cotangents: Arrays) -> Arrays:
        problem, solution = jax.tree.unflatten(structure, fixed)
        is_on_kernel = may_use_kernel(problem.solver, backend)
        if is_on_kernel and isinstance(problem, PointProblem) and not problem.blocks.mesh_axes:
            return native.pull_back(problem, longer_listing, solution, Cut(*cotangents), names)
        cut, variables = _cut_as_function(problem, solution, names, backend)
        return jax.vjp(cut, *variables)[1](list(cotangents))

    cut_tangent = apply_linear_map(
        "knapsack_derivative",
        forward=push_forward,
        backward=pull_back,
        fixed=fixed,
        inputs=[getattr(tangents, name) for name in names],
        results=shapes_of(solution.cut),
    )
    solution = solution._replace(
        rows=solution.rows[..., : listing.length],
        distances=solution.distances[..., : listing.length],
    )
    return solution, Cut(*map(problem.blocks.sum_over_shards, cut_tangent))


def _list_length_for_derivatives(problem: Problem) -> int:
    """Returns at least 1, since solvers report the tied weight only beside lists."""
    if not isinstance(problem, PointProblem):
        return 1
    average_class = ceil_div(problem.num_rows, problem.blocks.num_classes)
    return max(min(_MAX_LIST_LENGTH, _MAX_LISTED_ROWS // problem.budget.size, average_class), 1)


def _cut_as_function(
    problem: Problem, solution: Solution, names: list[str], backend: Backend
) -> tuple[Callable[..., list[Array]], list[Array]]:
    """Returns the cut as a smooth function of the named fields, and those fields."""
    solver = chosen_solver(problem, backend)

    def cut(*variables: Array) -> list[Array]:
        changed = replace(problem, **dict(zip(names, variables, strict=True)))
        if solver == "greedy":
            smooth, _ = greedy.solve(changed, backend)
            return list(smooth)
        # The sort solver is an accelerator's program on any platform.
        return list(
            derivatives.smooth_cut(changed, solution, ACCELERATOR if solver == "sort" else backend)
        )

    return cut, [getattr(problem, name) for name in names]
