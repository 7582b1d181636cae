"""The C++ kernel as a solver. `calls.py` calls it, and `library.py` loads it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.grouping.blocks import Blocks
from optlik_jax._src.knapsack.problem import Cut, Index, Listing, PointProblem, Problem, Solution
from optlik_jax._src.knapsack.shared import sharded
from optlik_jax._src.knapsack.solver import Solver
from optlik_jax._src.knapsack.solvers.native import calls, library
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.staging.backend import Backend
from optlik_jax._src.staging.primitive import Arrays, Operation

_PAST_EVERY_ROW = 2**31 - 1


class Native(Solver):
    """Scans the rows in compiled code, and never writes their distances to memory."""

    is_precompiled = True

    def missing(self) -> str:
        instruction_set, reason = library.load()
        if instruction_set is not None:
            return ""
        return (
            f"needs the C++ kernel, but {reason}. Building it needs a C++ compiler (GCC or Clang): "
            "install one and reinstall"
        )

    def runs_on(self, backend: Backend) -> bool:
        return backend.is_cpu and backend.has_custom_calls

    def supports(self, problem: Problem, listing: Listing) -> bool:
        return not isinstance(problem, PointProblem) or problem.index is not None

    def build_index(
        self, form: Form, points: Array, params: Array, weights: Array, blocks: Blocks, reused: bool
    ) -> Index:
        """It has no derivative. Where the kernel does not run, it is a stand-in that XLA drops."""
        arrays, structure = jax.tree.flatten(lax.stop_gradient((points, params, weights, blocks)))
        shapes = calls.index_shapes(form, points, params, blocks, with_tree=reused)

        def run(backend: Backend, arrays: Arrays) -> Arrays:
            if not self.runs_on(backend) or self.missing():
                # Its slots name no row, so the kernel would refuse it, and not give wrong answers.
                return [jnp.full(shape.shape, _PAST_EVERY_ROW, shape.dtype) for shape in shapes]
            points, params, weights, blocks = jax.tree.unflatten(structure, arrays)
            return calls.build_index(form, points, params, weights, blocks, with_tree=reused)

        slots, panels, *optional = Operation(name="build_index", run=run, results=shapes)(arrays)
        # Checkpoint libraries refuse empty arrays.
        boxes, centre, mapped = (array if array.size else None for array in optional)
        return Index(slots, panels, boxes, centre, mapped)

    def solve(self, problem: Problem, listing: Listing, backend: Backend) -> Solution:
        if problem.blocks.mesh_axes:
            return sharded.solve(calls.solve, problem, listing, backend)
        return calls.solve(problem, listing)

    def pull_back(
        self,
        problem: Problem,
        listing: Listing,
        solution: Solution,
        to_cut: Cut,
        names: list[str],
        backend: Backend,
    ) -> list[Array]:
        if isinstance(problem, PointProblem) and not problem.blocks.mesh_axes:
            return calls.pull_back(problem, listing, solution, to_cut, names)
        return super().pull_back(problem, listing, solution, to_cut, names, backend)
