"""The optimistic likelihood over a Wasserstein ball.

For each query and class it is a fractional knapsack. This file states those, and
`knapsack/` solves them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_unless, safe_log
from optlik_jax._src.core.pytree import assemble, set_fields, static
from optlik_jax._src.core.saveable import Fields
from optlik_jax._src.core.types import ArrayLike
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.grouping.present import Kept
from optlik_jax._src.knapsack import masses, sorted_lists, table, values
from optlik_jax._src.knapsack.problem import SKIP, DistanceProblem, Index, PointProblem, Problem
from optlik_jax._src.knapsack.table import SolverName
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.class_factors import ScoreSums, score_sums, with_class_factors
from optlik_jax._src.methods.class_weights import (
    RelativeWeights,
    relative_weights,
    totals_under,
    weights_under,
)
from optlik_jax._src.methods.parameters import radius_per_class
from optlik_jax._src.methods.tiles import map_distances
from optlik_jax._src.metrics.angular import ProjectedByClass
from optlik_jax._src.metrics.base import FormMetric, GroundMetric
from optlik_jax._src.metrics.norms import L1
from optlik_jax._src.staging.backend import Backend

Results = TypeVar("Results")


class WassersteinState(NamedTuple):
    """What is prepared for a `FormMetric`. Checkpoints hold these fields.

    Attributes:
        masses: the samples' weights.
        embedded: the samples' coordinates, or None if those are the points themselves.
        kernel_index: the C++ kernel's arrangement of them, or None where it will not run.
    """

    masses: RelativeWeights
    embedded: Float[Array, "rows width"] | None
    kernel_index: Index | None


class ScoredState(NamedTuple):
    """A `WassersteinState` with the classes' scores, for `ProjectedByClass`."""

    masses: RelativeWeights
    embedded: Float[Array, "rows width"]
    kernel_index: Index | None
    scores: ScoreSums


# A metric of the user's has nothing to prepare.
State: TypeAlias = WassersteinState | ScoredState | None


class Wasserstein(Method, saved_as="Wasserstein"):
    """The most mass that can be carried to `x` at a transport cost of `radius` (Theorem 4.3).

        L(x) = max sum_j T_j   subject to   sum_j d(x, x_j) T_j <= radius,   0 <= T_j <= w_j

    It is the empirical mass at `x` for radius 0, and 1 once the radius reaches the mean distance.

    Args:
        radius: a scalar or `[C]`, in the units of the metric.
        metric: the ground metric `d`.
        solver: `"greedy"`, the paper's sort and cumulative sum; `"sort"`, the same on a shortlist
            of each class; `"search"`, which bisects; `"native"`, the C++ kernel; or `"fused"`, a
            kernel for NVIDIA GPUs. All are exact. On a CPU, `"auto"` takes `"native"`, or
            `"search"` if that is not built. On a GPU or TPU it takes `"greedy"` for small problems,
            and `"sort"` for the others. Where a solver cannot run, it is like `"auto"`.

    Example:
        >>> print(ol.likelihood(ol.Wasserstein(0.25), [0.0, 1.0], 0.0))
        0.75
    """

    radius: Float[Array, "*classes"]
    metric: GroundMetric
    solver: SolverName = static()

    def __init__(
        self, radius: ArrayLike, metric: GroundMetric = L1(), solver: SolverName = "auto"
    ) -> None:
        checks.require_instance(metric, "metric", GroundMetric, "ol.L1() or ol.Metric(fn)")
        table.require(solver)
        set_fields(self, radius=checks.as_per_class(radius, "radius"), metric=metric, solver=solver)

    def prepare(self, samples: SampleArrays, reused: bool, backend: Backend | None) -> State:
        if not isinstance(self.metric, FormMetric):
            return None
        relative = weights_under(self.metric, samples)
        points = self.metric.embed(samples.points)
        index = table.first_choice(self.solver, backend).build_index(
            self.metric.form,
            points,
            self.metric.parameters(points),
            relative.weights,
            samples.blocks,
            reused,
        )
        if isinstance(self.metric, ProjectedByClass):
            return ScoredState(relative, points, index, score_sums(self.metric, samples, relative))
        return WassersteinState(relative, None if points is samples.points else points, index)

    def narrowed(self, state: State, kept: Kept, num_blocks: int) -> State:
        if state is None:
            return None
        masses = state.masses
        masses = masses._replace(heavy=kept.take(masses.heavy), light=kept.take(masses.light))
        index = state.kernel_index and state.kernel_index.of_first(num_blocks)
        state = state._replace(masses=masses, kernel_index=index)
        if isinstance(state, ScoredState):
            return state._replace(scores=jax.tree.map(kept.take, state.scores))
        return state

    def likelihood(self, samples: SampleArrays, state: State, batch: Batch) -> Array:
        optima, is_valid = self._solve(values.optimal_values, samples, state, batch)
        return nan_unless(is_valid, optima)

    def log_likelihood(self, samples: SampleArrays, state: State, batch: Batch) -> Array:
        optima, is_valid = self._solve(values.optimal_values, samples, state, batch)
        return nan_unless(is_valid, safe_log(optima))

    def moved_masses(
        self, samples: SampleArrays, state: State, batch: Batch
    ) -> Float[Array, "queries rows"]:
        """Returns the mass that each sample gives to each query."""
        moved, is_valid = self._solve(masses.moved_masses, samples, state, batch)
        return nan_unless(is_valid[samples.labels], moved)

    def largest_masses(
        self, samples: SampleArrays, state: State, batch: Batch, k: int
    ) -> tuple[Int[Array, "queries classes k"], Float[Array, "queries classes k"]]:
        """Returns the `k` samples of each class that give most, and what they give."""
        largest = functools.partial(masses.largest_masses, k=k)
        (rows, moved), is_valid = self._solve(largest, samples, state, batch)
        return rows, nan_unless(is_valid[:, None], moved)

    def sort_once(
        self,
        samples: SampleArrays,
        state: State,
        batch: Batch,
        length: int,
        has_equal_weights: bool,
    ) -> tuple[Float[Array, "queries classes"], sorted_lists.SortedLists]:
        """Returns the likelihoods, and lists of this length that give them at other radii."""
        sort = functools.partial(
            sorted_lists.solve_and_sort, length=length, has_unit_weights=has_equal_weights
        )
        (optima, lists), is_valid = self._solve(sort, samples, state, batch)
        lists = lists._replace(class_weights=nan_unless(is_valid, lists.class_weights))
        factors = self._with_factors(samples, state, batch).class_factors
        if factors is not None:
            lists = lists._replace(
                costs=lists.costs * factors[..., None], reach=lists.reach * factors
            )
        return nan_unless(is_valid, optima), lists

    def _with_factors(self, samples: SampleArrays, state: State, batch: Batch) -> Batch:
        if not isinstance(state, ScoredState):
            return batch
        return with_class_factors(batch, self.metric, samples, (state.masses, state.scores))

    def _solve(
        self,
        function: Callable[[Problem, Float[Array, "queries classes"]], Results],
        samples: SampleArrays,
        state: State,
        batch: Batch,
    ) -> tuple[Results, Bool[Array, " classes"]]:
        """States a batch's knapsacks, and calls a function on them and their classes' weights.

        Returns:
            Its results, and for which classes the parameters are valid.
        """
        relative = relative_weights(samples) if state is None else state.masses
        radius = radius_per_class(self, samples.num_classes, samples.points.dtype)
        batch = self._with_factors(samples, state, batch)

        def solve_batch(batch: Batch, build: Callable[..., Problem]) -> Results:
            totals = totals_under(self.metric, relative, samples, batch)
            # A factor on all of a class's costs has the effect of dividing its budget.
            factors = 1 if batch.class_factors is None else batch.class_factors
            budget = values.budget_for(radius, totals / factors)
            if batch.wanted is not None:
                budget = jnp.where(batch.wanted[:, None], budget, SKIP)
            problem = build(
                weights=relative.weights,
                budget=budget,
                labels=samples.labels,
                blocks=samples.blocks,
                solver=self.solver,
                left_out=batch.left_out,
            )
            return function(problem, totals)

        if state is not None and isinstance(self.metric, FormMetric):
            points = samples.points if state.embedded is None else state.embedded
            params = self.metric.parameters(points)
            from_points = functools.partial(
                PointProblem,
                queries=self.metric.embed_queries(batch.x),
                points=points,
                form=self.metric.form,
                params=params,
                index=state.kernel_index,
            )
            return solve_batch(batch, from_points), (radius >= 0) & jnp.isfinite(params).all()

        # No solver can measure by a function of the user's, so its distances are written out.
        is_used = relative.weights > 0

        def from_distances(distances: Array, part: Batch, _: Backend) -> Results:
            distances = _without_undefined_absentees(distances.T, is_used, part.left_out)
            return solve_batch(part, functools.partial(DistanceProblem, distances=distances))

        return map_distances(
            from_distances, self.metric, samples.points, is_used, batch
        ), radius >= 0

    @classmethod
    def __from_file__(cls, fields: Fields) -> Self:
        return cls(**_with_runnable_solver(fields))

    @classmethod
    def __from_pickle__(cls, fields: Fields) -> Self:
        return assemble(cls, **_with_runnable_solver(fields))


def _without_undefined_absentees(
    distances: Float[Array, "queries rows"],
    is_used: Bool[Array, " rows"],
    left_out: Int[Array, " queries"] | None,
) -> Float[Array, "queries rows"]:
    """Puts a row out of reach if its distance is NaN, and it has no weight or is left out."""
    is_absent = ~is_used
    if left_out is not None:
        is_absent |= jnp.arange(len(is_used)) == left_out[:, None]
    return jnp.where(jnp.isnan(distances) & is_absent, jnp.inf, distances)


def _with_runnable_solver(fields: Fields) -> Fields:
    """Lets a saved model open without the C++ kernel, since all solvers give the same answers."""
    return fields | {"solver": "auto"} if table.missing(fields["solver"]) else fields
