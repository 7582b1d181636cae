"""Hands a problem to its solver, which is chosen only when the program is lowered.

Solving is one `Operation`, so it brings its own rules for derivatives and for `vmap`.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.knapsack import table
from optlik_jax._src.knapsack.problem import (
    Cut,
    Listing,
    PointProblem,
    Problem,
    Solution,
    solution_from_leaves,
    solution_shapes,
)
from optlik_jax._src.staging.axes import Items
from optlik_jax._src.staging.backend import Backend
from optlik_jax._src.staging.primitive import (
    Arrays,
    MappedAxes,
    Operation,
    OptionalArrays,
    apply_linear_map,
    shapes_of,
)

# The backward pass keeps lists of at most this many rows. More seldom move at a useful radius.
_MAX_LIST_LENGTH = 128
_NO_LISTS = Listing()


def solve(problem: Problem, listing: Listing = _NO_LISTS) -> Solution:
    """Solves a problem. The cut has derivatives, and the rest of the solution has none."""
    table.require(problem.solver)
    shapes = solution_shapes(problem, listing)
    if problem.budget.size == 0:
        return solution_from_leaves(*(jnp.zeros(shape.shape, shape.dtype) for shape in shapes))

    # A small change of the budget leaves the cut where it is.
    problem = replace(_with_index(problem), budget=lax.stop_gradient(problem.budget))
    arrays, structure = jax.tree.flatten(problem)
    as_problem = functools.partial(jax.tree.unflatten, structure)

    def run(backend: Backend, arrays: Arrays) -> Arrays:
        problem = as_problem(arrays)
        solver = table.choose(problem, listing, backend)
        return jax.tree.leaves(solver.solve(problem, listing, backend))

    def jvp(arrays: Arrays, tangents: OptionalArrays) -> tuple[Arrays, OptionalArrays]:
        solution, cut_tangent = _solve_jvp(as_problem(arrays), as_problem(tangents), listing)
        others = [None] * (len(shapes) - len(cut_tangent))
        return jax.tree.leaves(solution), [*cut_tangent, *others]

    def batching_rule(arrays: Arrays, axes: MappedAxes) -> Arrays | None:
        return _solve_as_more_queries(as_problem(arrays), as_problem(axes), listing)

    operation = Operation(
        name="knapsack",
        run=run,
        results=shapes,
        jvp=jvp,
        batching_rule=batching_rule,
        items=Items(_are_per_query(problem), [True] * len(shapes)),
    )
    return solution_from_leaves(*operation(arrays))


def _are_per_query(problem: Problem) -> list[bool]:
    """Returns for each leaf whether it has an entry for each query."""
    none = jax.tree.map(lambda _: False, problem)
    return jax.tree.leaves(replace(none, **dict.fromkeys(problem.per_query, True)))


def _with_index(problem: Problem) -> Problem:
    """Adds an index if one may be needed, so that both passes share it."""
    if not isinstance(problem, PointProblem) or problem.index is not None:
        return problem
    index = table.first_choice(problem.solver, None).build_index(
        problem.form, problem.points, problem.params, problem.weights, problem.blocks, reused=False
    )
    return replace(problem, index=index)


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

    The tangent is a linear map of its own, whose transpose is the solver's `pull_back`.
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
        solver = table.choose(problem, longer_listing, backend)
        cut = solver.cut_as_function(problem, solution, names, backend)
        return list(jax.jvp(cut, [getattr(problem, name) for name in names], list(tangents))[1])

    def pull_back(backend: Backend, fixed: Arrays, cotangents: Arrays) -> Arrays:
        problem, solution = jax.tree.unflatten(structure, fixed)
        solver = table.choose(problem, longer_listing, backend)
        return solver.pull_back(problem, longer_listing, solution, Cut(*cotangents), names, backend)

    of_fixed = [*_are_per_query(problem), *[True] * len(jax.tree.leaves(solution))]
    of_inputs = [name in problem.per_query for name in names]
    cut_tangent = apply_linear_map(
        "knapsack_derivative",
        forward=push_forward,
        backward=pull_back,
        fixed=fixed,
        inputs=[getattr(tangents, name) for name in names],
        results=shapes_of(solution.cut),
        items=Items([*of_fixed, *of_inputs], [True] * len(solution.cut)),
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
    affordable = table.max_listed_rows(problem.solver) // problem.budget.size
    return max(min(_MAX_LIST_LENGTH, affordable, average_class), 1)
