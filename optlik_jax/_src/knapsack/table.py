"""The solvers, and the order in which each platform prefers them. Nothing else names one."""

from collections.abc import Iterator
from typing import Literal, TypeAlias

from optlik_jax._src.arguments import checks
from optlik_jax._src.knapsack.problem import Listing, Problem
from optlik_jax._src.knapsack.solver import Solver
from optlik_jax._src.knapsack.solvers.fused.solver import Fused
from optlik_jax._src.knapsack.solvers.greedy import Greedy
from optlik_jax._src.knapsack.solvers.native.solver import Native
from optlik_jax._src.knapsack.solvers.search import Search
from optlik_jax._src.knapsack.solvers.sort.solver import Sort
from optlik_jax._src.staging.backend import CPU, Backend, Platform

SolverName: TypeAlias = Literal["auto", "greedy", "sort", "search", "native", "fused"]

SOLVERS: dict[str, Solver] = {
    "greedy": Greedy(),
    "sort": Sort(),
    "search": Search(),
    "native": Native(),
    "fused": Fused(),
}
# The last of each takes every problem. The fused solver joins CUDA's only once it has passed the
# suite on a real GPU, for that generation and for the shapes where it was faster.
_PREFERRED = {
    Platform.CPU: ("native", "search"),
    Platform.CUDA: ("greedy", "sort"),
    Platform.OTHER: ("greedy", "sort"),
}


def choose(problem: Problem, listing: Listing, backend: Backend) -> Solver:
    """Returns the solver that was asked for if it can do the work, or else the first that suits."""
    return next(
        solver
        for solver in _candidates(problem.solver, backend)
        if not solver.missing()
        and solver.supports(problem, listing)
        and (solver is SOLVERS.get(problem.solver) or solver.suits(problem))
    )


def first_choice(name: str, backend: Backend | None) -> Solver:
    """Returns the solver to prepare for. If the back end is unknown, it may be a CPU."""
    if backend is None:
        return next(_candidates(name, CPU))
    return next(solver for solver in _candidates(name, backend) if not solver.missing())


def max_listed_rows(name: str) -> int:
    """Returns how many rows to list for a backward pass, before the back end is known."""
    return SOLVERS.get(name, Solver).max_listed_rows


def missing(name: str) -> str:
    """Says what this installation lacks for a solver, or returns ""."""
    return SOLVERS[name].missing() if name in SOLVERS else ""


def require(name: str) -> None:
    """Raises an error unless a user may ask for this solver."""
    checks.require_option(name, "solver", ("auto", *SOLVERS))
    if lack := missing(name):
        raise ValueError(f"solver={name!r} {lack}, or use solver='auto'.")


def _candidates(name: str, backend: Backend) -> Iterator[Solver]:
    solvers = (SOLVERS[n] for n in (name, *_PREFERRED[backend.kind]) if n in SOLVERS)
    return (solver for solver in solvers if solver.runs_on(backend))
