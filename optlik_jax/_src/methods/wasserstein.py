"""The optimistic likelihood over a Wasserstein ball."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import (
    from_bits,
    into_safe_range,
    magnitude_bits,
    nonzero,
    safe_log,
)
from optlik_jax._src.core.pytree import assign, static
from optlik_jax._src.core.tiling import map_tiles
from optlik_jax._src.data.samples import Samples, blocks_of, coordinates
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.distance_based import BallMethod, per_class
from optlik_jax._src.metrics.base import GroundMetric
from optlik_jax._src.metrics.norms import L1
from optlik_jax._src.solvers.knapsack import api as knapsack
from optlik_jax._src.solvers.knapsack import dense, dispatch, library
from optlik_jax._src.solvers.knapsack.dense import Tile
from optlik_jax._src.solvers.knapsack.problem import Index, Problem, Queries

# The (query, class) pairs whose lists `support` holds at once.
_RANKED_AT_ONCE = 2**15


class _Masses(NamedTuple):
    """Weights relative to the heaviest of their class, and each class's total in two parts.

    Leaving out a row that holds nearly all the weight would otherwise cancel the total.
    """

    weights: Array
    is_heaviest: Array
    heavy: Array
    light: Array


class _Arranged(NamedTuple):
    masses: _Masses
    embedded: Array | None
    kernel_index: Index | None


class Wasserstein(BallMethod, saved_as="Wasserstein"):
    """The most mass that can be carried to `x` at a transport cost of `radius` (Theorem 4.3).

        L(x) = max sum_j T_j   subject to   sum_j d(x, x_j) T_j <= radius,   0 <= T_j <= w_j

    It is the empirical mass at `x` for radius 0, and 1 once the radius reaches the mean distance.

    Args:
        radius: a scalar or `[C]`, in the units of the metric.
        metric: the ground metric `d`.
        solver: `"native"`, the compiled CPU kernel; `"sort"`, which sorts the nearest samples; or
            `"search"`, which bisects. All are exact. `"auto"` takes the kernel on a CPU, or the
            search if it is not built, and sorts on a GPU or TPU.

    Example:
        >>> print(ol.likelihood(ol.Wasserstein(0.25), [0.0, 1.0], 0.0))
        0.75
    """

    radius: Array
    metric: GroundMetric
    solver: str = static()

    def __init__(
        self, radius: ArrayLike, metric: GroundMetric = L1(), solver: str = "auto"
    ) -> None:
        checks.require_instance(metric, "metric", GroundMetric, "ol.L1() or ol.Metric(fn)")
        checks.require_option(solver, "solver", dispatch.SOLVERS)
        if solver == "native":
            library.require()
        assign(self, radius=checks.as_per_class(radius, "radius"), metric=metric, solver=solver)

    @classmethod
    def from_pickled(cls, fields: dict[str, Any]) -> Any:
        return super().from_pickled(_runnable(fields))

    @classmethod
    def from_saved(cls, fields: dict[str, Any]) -> Any:
        return super().from_saved(_runnable(fields))

    def ground_metric(self) -> GroundMetric:
        return self.metric

    def runs_on_kernel(self, backend: Backend) -> bool:
        return (
            self.metric.form is not None
            and dispatch.chosen_solver(self.solver, backend) == "native"
        )

    def prepare(self, samples: Samples, reused: bool, backend: Backend | None = None) -> Any:
        form, rows = self.metric.form, coordinates(samples)
        if form is None:
            return None
        masses, points, index = _masses(samples), self.metric.embed(rows, samples.origin), None
        if self.solver in ("auto", "native") and (backend is None or self.runs_on_kernel(backend)):
            params, blocks = self.metric.parameters(points), blocks_of(samples)
            index = dispatch.build_index(form, points, params, masses.weights, blocks, reused)
        return _Arranged(masses, None if points is rows else points, index)

    def evaluate(self, samples: Samples, prepared: Any, batch: Batch, log: bool) -> Array:
        if prepared is None:
            return super().evaluate(samples, prepared, batch, log)
        problem, totals = self._problem(samples, prepared, batch)
        values = knapsack.value(problem, totals)
        return checks.nan_unless(self._is_valid(problem), safe_log(values) if log else values)

    def at_radii(self, samples: Samples, prepared: Any, batch: Batch, radii: Array) -> Array:
        if prepared is None:
            return super().at_radii(samples, prepared, batch, radii)
        return Method.at_radii(self, samples, prepared, batch, radii)

    def support(self, samples: Samples, prepared: Any, batch: Batch, k: int) -> tuple[Array, Array]:
        def from_every_row(batch: Batch) -> tuple[Array, Array]:
            return BallMethod.support(self, samples, None, batch, k)

        def on_tile(batch: Batch) -> tuple[Array, Array]:
            problem, totals = self._problem(samples, prepared, batch)
            rows, masses, sure = knapsack.largest_masses(problem, totals, k)
            masses = checks.nan_unless(self._is_valid(problem)[..., None], masses)
            sure |= ~(problem.queries.budget >= 0)
            return lax.cond(sure.all(), lambda _: (rows, masses), from_every_row, batch)

        if prepared is None:
            return from_every_row(batch)
        return map_tiles(on_tile, batch, max(_RANKED_AT_ONCE // samples.num_classes, 1))

    def value(self, tile: Tile, radius: Array) -> Array:
        tile = dense.without_weightless_nan(tile)
        totals = tile.blocks.sum(tile.weights)
        problem = knapsack.from_tile(tile, knapsack.budget(radius, totals), self.solver)
        return knapsack.value(problem, totals.T).T

    def moved(self, tile: Tile, radius: Array) -> Array:
        return knapsack.moved(tile, radius, self.solver)

    def _problem(self, samples: Samples, prepared: Any, batch: Batch) -> tuple[Problem, Array]:
        """The knapsacks of a batch, and the `[Q, C]` weights of their classes."""
        (weights, is_heaviest, heavy, light), points, index = prepared
        points = coordinates(samples) if points is None else points
        x, left_out = self.metric.embed_queries(batch.x, samples.origin), batch.left_out
        totals = jnp.broadcast_to(heavy + light, (len(x), samples.num_classes))
        if left_out is None:
            left_out = jnp.full(len(x), -1, jnp.int32)
        else:
            own = _labels(samples)[left_out, None] == jnp.arange(samples.num_classes)
            gone = jnp.where(own, weights[left_out, None], 0)
            rest = lax.optimization_barrier(heavy - gone)
            totals = jnp.where(is_heaviest[left_out, None], rest + light, totals - gone)
        budget = knapsack.budget(per_class(self.radius, samples.num_classes, x.dtype), totals)
        if batch.wanted is not None:
            budget = jnp.where(batch.wanted[:, None], budget, -1)
        blocks, params = blocks_of(samples), self.metric.parameters(points)
        queries, form = Queries(x, left_out.astype(jnp.int32), budget), self.metric.form
        if index is None and self.solver in ("auto", "native"):
            assert form is not None
            index = dispatch.build_index(form, points, params, weights, blocks, tree=False)
        return Problem(queries, weights, blocks, self.solver, form, points, params, index), totals

    def _is_valid(self, problem: Problem) -> Array:
        assert problem.params is not None
        return jnp.isfinite(problem.params).all() & jnp.atleast_1d(self.admits(self.radius))


def _runnable(fields: dict[str, Any]) -> dict[str, Any]:
    """A saved model opens without the kernel, since every solver gives the same answers."""
    missing = fields["solver"] == "native" and not library.is_available()
    return fields | {"solver": "auto"} if missing else fields


def _labels(samples: Samples) -> Array:
    return jnp.zeros(len(samples.points), jnp.int32) if samples.labels is None else samples.labels


def _masses(samples: Samples) -> _Masses:
    blocks, labels = blocks_of(samples), _labels(samples)
    weights = samples.weights.astype(samples.points.dtype)
    bits = magnitude_bits(weights)
    largest = blocks.max(blocks.pack(bits[:, None]), initial=0)[:, 0]
    unit = nonzero(into_safe_range(from_bits(largest), largest))
    weights = into_safe_range(weights, largest[labels]) / unit[labels]
    is_heaviest = bits == largest[labels]
    parts = jnp.stack([weights * is_heaviest, weights * ~is_heaviest], 1)
    return _Masses(weights, is_heaviest, *blocks.sum(blocks.pack(parts)).T)
