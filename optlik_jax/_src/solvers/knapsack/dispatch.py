"""The seam between a problem and its solvers, which are chosen when the program is lowered."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.backend import ACCELERATOR, Backend
from optlik_jax._src.core.blocks import Blocks
from optlik_jax._src.core.primitive import Arrays, Operation, linear, shapes_of
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.solvers.knapsack import derivatives, library, native, search, sort
from optlik_jax._src.solvers.knapsack.problem import Cut, Index, Problem, Solution, solution_shapes

SOLVERS = ("auto", "native", "sort", "search")
# The backward pass keeps lists of at most this many rows, and of this many in all.
_LONGEST_LIST, _LISTED_ROWS = 128, 3 * 2**21


def chosen_solver(solver: str, backend: Backend) -> str:
    """The solver that runs. Where the kernel cannot, `"native"` is `"auto"`."""
    if solver in ("sort", "search"):
        return solver
    if backend.has_custom_calls and library.is_available():
        return "native"
    return "search" if backend.is_cpu else "sort"


def build_index(
    form: Form, points: Array, params: Array, weights: Array, blocks: Blocks, tree: bool
) -> Index:
    """The kernel's index, with no derivative. For other solvers it is zeros, which XLA drops."""
    arrays, structure = jax.tree.flatten(lax.stop_gradient((points, params, weights, blocks)))
    shapes: Any = native.index_shapes(form, points, params, blocks, tree)

    def run(backend: Backend, arrays: Arrays) -> Arrays:
        if chosen_solver("auto", backend) != "native":
            return [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
        points, params, weights, blocks = jax.tree.unflatten(structure, arrays)
        return native.build_index(form, points, params, weights, blocks, tree)

    parts: Any = [a if a.size else None for a in Operation("build_index", run, shapes)(arrays)]
    return Index(*parts)  # Checkpoint libraries refuse empty arrays.


def solve(problem: Problem, list_length: int = 0) -> Solution:
    """Solves with lists of `list_length` rows. The cut has derivatives, and the rest has none."""
    if problem.solver == "native":
        library.require()
    budget = lax.stop_gradient(problem.queries.budget)
    problem = replace(problem, queries=problem.queries._replace(budget=budget))
    arrays, structure = jax.tree.flatten(problem)
    shapes, result = jax.tree.flatten(solution_shapes(problem, list_length))
    if budget.size == 0:
        return jax.tree.unflatten(result, [jnp.zeros(s.shape, s.dtype) for s in shapes])

    def rebuilt(leaves: Arrays) -> Problem:
        return jax.tree.unflatten(structure, leaves)

    def run(backend: Backend, arrays: Arrays) -> Arrays:
        problem = rebuilt(arrays)
        solver = chosen_solver(problem.solver, backend)
        if solver == "search":
            return jax.tree.leaves(search.solve(problem, list_length, backend))
        return jax.tree.leaves((native if solver == "native" else sort).solve(problem, list_length))

    def jvp(arrays: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        solution, change = _jvp(rebuilt(arrays), rebuilt(tangents), list_length)
        return jax.tree.leaves(solution), [*change, *[None] * (len(shapes) - len(change))]

    def fold(arrays: Arrays, axes: Sequence[int | None]) -> Arrays | None:
        return _as_more_queries(rebuilt(arrays), rebuilt(axes), list_length)

    return jax.tree.unflatten(result, Operation("knapsack", run, shapes, jvp, fold=fold)(arrays))


def _as_more_queries(problem: Problem, axes: Any, list_length: int) -> Arrays | None:
    """A batch in which only the queries differ is one larger problem."""
    if jax.tree.leaves(replace(axes, queries=None)):
        return None
    given = zip(problem.queries, axes.queries, strict=True)
    pairs = [(array, axis) for array, axis in given if array is not None]
    batch = next(array.shape[:2] for array, axis in pairs if axis is not None)

    def joined(array: Array, axis: int | None) -> Array:
        rest = array.shape[1 if axis is None else 2 :]
        return jnp.broadcast_to(array, batch + rest).reshape(batch[0] * batch[1], *rest)

    queries = type(problem.queries)(*(joined(*pair) for pair in pairs))
    solution = solve(replace(problem, queries=queries), list_length)
    return [array.reshape(batch + array.shape[1:]) for array in jax.tree.leaves(solution)]


def _jvp(problem: Problem, tangents: Problem, list_length: int) -> tuple[Solution, Cut]:
    changes = {name: t for name, t in tangents.variables().items() if t is not None}
    names, (count, groups) = list(changes), problem.queries.budget.shape
    if not problem.weightless and {"weights", "own_weights"} & set(names):
        problem = replace(problem, weightless=True)
    wanted = min(_LONGEST_LIST, _LISTED_ROWS // (count * groups), -(-problem.num_rows // groups))
    solution = solve(problem, max(list_length, wanted if problem.form else 0, 1))
    fixed, structure = jax.tree.flatten((problem, solution))

    def bound(backend: Backend, fixed: Arrays) -> tuple[Any, list[Array]]:
        problem, solution = jax.tree.unflatten(structure, fixed)
        backend = ACCELERATOR if problem.solver == "sort" else backend

        def cut(*variables: Array) -> list[Array]:
            changed = problem.with_variables(dict(zip(names, variables, strict=True)))
            return list(derivatives.smooth_cut(changed, solution, backend))

        return cut, [problem.variables()[name] for name in names]

    def push_forward(backend: Backend, fixed: Arrays, changes: Arrays) -> Arrays:
        cut, variables = bound(backend, fixed)
        return jax.jvp(cut, variables, list(changes))[1]

    def pull_back(backend: Backend, fixed: Arrays, to_cut: Arrays) -> Arrays:
        problem, solution = jax.tree.unflatten(structure, fixed)
        on_kernel = chosen_solver(problem.solver, backend) == "native"
        if on_kernel and problem.form is not None and not problem.blocks.axis:
            return native.pull_back(problem, solution, Cut(*to_cut), names)
        cut, variables = bound(backend, fixed)
        return jax.vjp(cut, *variables)[1](list(to_cut))

    shapes, inputs = shapes_of(solution.cut), list(changes.values())
    change = linear("knapsack_derivative", push_forward, pull_back, fixed, inputs, shapes)
    rows, distances = solution.rows[..., :list_length], solution.distances[..., :list_length]
    solution = solution._replace(rows=rows, distances=distances)
    return solution, Cut(*map(problem.blocks.across_shards, change))
