"""Where the sort solver's distances come from: twice from the rows, or once from a table.

The solver first wants the least distance in each block, and then all the distances in the blocks
that it chooses. Short lists from long classes are measured again from their rows, so no distance
is kept. When the lists hold much of the data, that would double the work, so there is a table.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped

from optlik_jax._src.core.numerics import matmul
from optlik_jax._src.grouping.blocks import BLOCK_SIZE
from optlik_jax._src.knapsack.problem import DistanceProblem, PointProblem, Problem
from optlik_jax._src.knapsack.shared import dense
from optlik_jax._src.solvers.distances import forms, products
from optlik_jax._src.solvers.distances.pairwise import DistanceFn, central_point
from optlik_jax._src.staging.backend import ACCELERATOR
from optlik_jax._src.staging.tiling import map_chunks

# Some blocks for each query, or None for every block in order.
ChosenBlocks: TypeAlias = Int[Array, "queries chosen"] | None
# The distances in those blocks, and for which queries they are exact.
Measured: TypeAlias = tuple[Float[Array, "queries chosen block_size"], Bool[Array, " #queries"]]


class DistanceSource(Protocol):
    """The distances from one tile of queries to rows in blocks."""

    def block_minima(
        self, counted: Bool[Array, "#queries blocks block_size"]
    ) -> Float[Array, "queries blocks"]:
        """Returns a number at or below the counted distances in each block.

        It is 0 if one of them is NaN, and infinity if none counts.
        """

    def in_blocks(self, chosen: ChosenBlocks) -> Measured:
        """Returns the distances in some blocks."""


def bind(
    problem: Problem, rows: Int[Array, "blocks block_size"], keep_distances: bool
) -> Callable[..., DistanceSource]:
    """Does what all tiles share, and returns a function from a part of a problem to its source."""
    if isinstance(problem, DistanceProblem):
        return lambda part: _Table(part.distances[:, rows])
    if not keep_distances:
        centre = central_point(problem.points, problem.weights > 0)
        return lambda part: _Rows(part, rows, centre)
    form = problem.form
    if isinstance(form, forms.Euclidean) and form.uses_product(
        problem.points.shape[1], ACCELERATOR
    ):
        return _bind_estimates(problem, form, rows)
    bind_points = functools.partial(form.pairwise, problem.params, backend=ACCELERATOR)
    table_for = _bind_table(bind_points, problem, rows)
    return lambda part: _Table(table_for(part.queries))


def take_blocks(
    table: Shaped[Array, "#queries blocks block_size"], chosen: ChosenBlocks
) -> Shaped[Array, "#queries chosen block_size"]:
    """Returns each query's chosen blocks of a table."""
    if chosen is None:
        return table
    return jnp.take_along_axis(table, chosen[..., None], 1, mode="clip")


@dataclasses.dataclass(frozen=True)
class _Table:
    """Exact distances that are kept in memory."""

    distances: Float[Array, "queries blocks block_size"]

    def block_minima(self, counted: Array) -> Array:
        return _nan_to_zero(self.distances).min(-1, where=counted, initial=jnp.inf)

    def in_blocks(self, chosen: ChosenBlocks) -> Measured:
        return take_blocks(self.distances, chosen), jnp.ones(1, bool)


@dataclasses.dataclass(frozen=True)
class _Rows:
    """Distances that are bounded from the rows, and measured again where they are wanted."""

    problem: PointProblem
    rows: Int[Array, "blocks block_size"]
    centre: Float[Array, " features"]

    def block_minima(self, counted: Array) -> Array:
        problem = self.problem
        num_queries, num_features = problem.queries.shape

        def of_chunk(chunk: tuple[Array, Array]) -> Array:
            rows, counted = chunk
            points = problem.points[rows.ravel()]
            bounds = problem.form.lower_bounds(
                problem.params, points, self.centre, problem.queries, ACCELERATOR
            )
            bounds = _nan_to_zero(bounds).reshape(*rows.shape, num_queries)
            return jnp.where(counted[..., None], bounds, jnp.inf).min(1)

        # A row needs its bounds, a copy of its point, and a centred copy.
        elements = self.rows.size * (num_queries + 2 * num_features)
        num_chunks = dense.count_chunks(elements, ACCELERATOR)
        return map_chunks(of_chunk, (self.rows, counted[0]), num_chunks).T

    def in_blocks(self, chosen: ChosenBlocks) -> Measured:
        return _from_differences(self.problem, self.rows, chosen), jnp.ones(1, bool)


@dataclasses.dataclass(frozen=True)
class _Estimates:
    """Squared distances from a matrix product, of which those of near copies are measured again."""

    problem: PointProblem
    rows: Int[Array, "blocks block_size"]
    squares: Float[Array, "queries blocks block_size"]
    query_norms: Float[Array, "queries 1"]

    def block_minima(self, counted: Array) -> Array:
        return jnp.sqrt(self._least_trusted(self.squares, counted))

    def in_blocks(self, chosen: ChosenBlocks) -> Measured:
        is_suspect = self._least_trusted(take_blocks(self.squares, chosen)) == 0
        ranks = jnp.cumsum(is_suspect, 1, dtype=jnp.int32)
        # A query that needs more repairs than these does not use its lists.
        max_repairs = min(products.MAX_REPAIRS, is_suspect.shape[1])

        def measure_again(step: Array, position: Array, repairs: Array) -> Array:
            block = position[:, None]
            if chosen is not None:
                block = jnp.take_along_axis(chosen, block, 1, mode="clip")
            exact = _from_differences(self.problem, self.rows, block)
            return lax.dynamic_update_slice_in_dim(repairs, exact, step, 1)

        repairs = jnp.zeros((len(ranks), max_repairs, BLOCK_SIZE), self.squares.dtype)
        repairs = products.visit_suspect_blocks(measure_again, repairs, ranks)

        # The barrier has the table read again, which is cheaper than a copy of the lists.
        squares, repairs = lax.optimization_barrier((self.squares, repairs))
        estimates = jnp.sqrt(jnp.abs(take_blocks(squares, chosen)))
        distances = jnp.where(is_suspect[..., None], take_blocks(repairs, ranks - 1), estimates)
        return distances, ranks[:, -1] <= max_repairs

    def _least_trusted(self, squares: Array, counted: Array | None = None) -> Array:
        """Returns each block's least square, or 0 if the product cannot be trusted for some row."""
        least = jnp.where(squares < jnp.inf, squares, 0).min(-1, where=counted, initial=jnp.inf)
        return jnp.where(least > products.TRUSTED_SHARE * self.query_norms, least, 0)


def _bind_estimates(
    problem: PointProblem, form: forms.Euclidean, rows: Int[Array, "blocks block_size"]
) -> Callable[[PointProblem], _Estimates]:
    centre = products.rough_median(problem.points, problem.weights > 0)

    def bind_product(points: Array, used: Array) -> DistanceFn:
        point_factors = products.point_factors(form.linear(problem.params, points - centre))
        # In this order the product writes each query's results side by side.
        return lambda query_factors: matmul(query_factors, point_factors.T).T

    squares_for = _bind_table(bind_product, problem, rows)

    def estimate(part: PointProblem) -> _Estimates:
        query_factors = products.query_factors(form.linear(problem.params, part.queries - centre))
        return _Estimates(part, rows, squares_for(query_factors), query_norms=query_factors[:, -1:])

    return estimate


def _bind_table(
    bind_points: Callable[[Array, Array], DistanceFn],
    problem: PointProblem,
    rows: Int[Array, "blocks block_size"],
) -> Callable[[Array], Float[Array, "queries blocks block_size"]]:
    used = problem.weights[rows] > 0
    to_slots = dense.bind_in_chunks(bind_points, problem.points, rows, used, ACCELERATOR)
    return lambda x: to_slots(x).T.reshape(len(x), *rows.shape)


def _from_differences(
    problem: PointProblem, rows: Int[Array, "blocks block_size"], chosen: ChosenBlocks
) -> Float[Array, "queries chosen block_size"]:
    points = problem.points[take_blocks(rows[None], chosen)]
    return problem.form.of_differences(problem.params, points - problem.queries[:, None, None])


def _nan_to_zero(distances: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(distances > 0, distances, 0)
