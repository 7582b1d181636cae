"""What a solver has to provide. `table.py` lists them."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
from jax import Array
from jaxtyping import Float

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.grouping.blocks import Blocks
from optlik_jax._src.knapsack.problem import Cut, Index, Listing, Problem, Solution
from optlik_jax._src.knapsack.shared import derivatives
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.staging.backend import Backend


class Solver(abc.ABC):
    """An algorithm that finds cuts. All give the same answers, and only `solve` has no default."""

    # Whether its work is done by code that XLA does not compile.
    is_precompiled: ClassVar[bool] = False
    # The rows that a backward pass keeps in all its lists together: 48 MiB with their distances.
    max_listed_rows: ClassVar[int] = 3 * 2**21

    def missing(self) -> str:
        """Says what this installation lacks for it, or returns ""."""
        return ""

    def runs_on(self, backend: Backend) -> bool:
        """Returns whether a program for this back end may hold it."""
        return True

    def supports(self, problem: Problem, listing: Listing) -> bool:
        """Returns whether it can solve this problem, with these lists."""
        return True

    def suits(self, problem: Problem) -> bool:
        """Returns whether to choose it for a problem of this size, unless it was asked for."""
        return True

    def build_index(
        self,
        form: Form,
        points: Float[Array, "rows features"],
        params: Float[Array, "kinds features"],
        weights: Float[Array, " rows"],
        blocks: Blocks,
        reused: bool,
    ) -> Index | None:
        """Arranges the points beforehand, if it needs that. More work pays if they are `reused`."""
        return None

    @abc.abstractmethod
    def solve(self, problem: Problem, listing: Listing, backend: Backend) -> Solution:
        """Returns the cuts and their lists. It is never differentiated."""

    def smooth_cut(self, problem: Problem, solution: Solution, backend: Backend) -> Cut:
        """Computes a solution's cut again, in a form that JAX can differentiate."""
        return derivatives.smooth_cut(problem, solution, backend)

    def pull_back(
        self,
        problem: Problem,
        listing: Listing,
        solution: Solution,
        to_cut: Cut,
        names: list[str],
        backend: Backend,
    ) -> list[Array]:
        """Returns the cotangents of the problem's named fields, from those of the cut."""
        cut = self.cut_as_function(problem, solution, names, backend)
        _, transpose = jax.vjp(cut, *(getattr(problem, name) for name in names))
        return list(transpose(to_cut))

    def cut_as_function(
        self, problem: Problem, solution: Solution, names: list[str], backend: Backend
    ) -> Callable[..., Cut]:
        """Returns `smooth_cut` as a function of the problem's named fields."""

        def cut(*variables: Array) -> Cut:
            changed = replace(problem, **dict(zip(names, variables, strict=True)))
            return self.smooth_cut(changed, solution, backend)

        return cut
