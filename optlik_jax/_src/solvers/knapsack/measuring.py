"""Where the sort solver's distances come from: twice from the rows, or once from a table.

Short lists from long classes are measured again from their rows, so no distance has to be kept.
When the lists hold much of the data, that would double the work, so a tile's distances are kept.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.backend import ACCELERATOR
from optlik_jax._src.core.blocks import BLOCK
from optlik_jax._src.core.numerics import matmul
from optlik_jax._src.solvers.distances import products
from optlik_jax._src.solvers.distances.pairwise import DistanceFn, central_point
from optlik_jax._src.solvers.knapsack import dense
from optlik_jax._src.solvers.knapsack.problem import Problem

# `[Q, B]` blocks for each query, or None for every block in order.
Chosen: TypeAlias = Array | None

# Measuring again may gather this many numbers for each pair of a matrix product, or repeat this
# share of the pairs of another form.
_GATHERED_NUMBERS, _REPEATED_SHARE = 24, 1 / 4
# The blocks with near copies that one query's lists may hold. With more, the lists are not used.
_MOST_REPAIRS = 32


class Measure(NamedTuple):
    """The distances from one tile of queries to rows in blocks.

    Attributes:
        least: takes which slots count, `[1 or Q, blocks, BLOCK]`, and gives `[Q, blocks]` numbers
            at or below their distances: 0 for NaN, and infinity if none counts.
        exact: gives the `[Q, B, BLOCK]` distances of chosen blocks, and for which queries it could.
    """

    least: Callable[[Array], Array]
    exact: Callable[[Chosen], tuple[Array, Array | bool]]


def keeps_distances(problem: Problem, listed: int) -> bool:
    """Whether lists of this many rows in all, for each query, are read from a table."""
    if problem.form is None or problem.params is None:
        return False
    if problem.form.is_product(problem.params, ACCELERATOR):
        return listed * max(problem.params.shape) > _GATHERED_NUMBERS * problem.num_rows
    return listed > _REPEATED_SHARE * problem.num_rows


def bind(problem: Problem, rows: Array, keep: bool) -> Callable[[Array], Measure]:
    """Does what all tiles share for `[blocks, BLOCK]` rows, and returns a function of their `x`."""
    form: Any = problem.form
    points, params, weights = problem.points, problem.params, problem.weights
    if form is None:
        return lambda distances: _from_table(distances[:, rows])
    assert points is not None and params is not None and weights is not None

    def from_differences(x: Array, chosen: Chosen) -> Array:
        return form.between(params, points[of_blocks(rows[None], chosen)] - x[:, None, None])

    def from_rows(centre: Array, x: Array) -> Measure:
        def of_chunk(rows: Array, counted: Array) -> Array:
            bounds = form.lower_bounds(params, points[rows.ravel()], centre, x, ACCELERATOR)
            bounds = jnp.where(bounds > 0, bounds, 0).reshape(*rows.shape, -1)
            return jnp.where(counted[..., None], bounds, jnp.inf).min(1)

        def least(counted: Array) -> Array:
            width = len(x) + 2 * x.shape[1]
            return dense.over_chunks(of_chunk, (rows, counted[0]), width, ACCELERATOR).T

        return Measure(least, lambda chosen: (from_differences(x, chosen), True))

    def tabulated(bind_rows: Callable[[Array, Array], DistanceFn]) -> Callable[[Array], Array]:
        table = dense.bind_in_chunks(bind_rows, points, rows, weights[rows] > 0, ACCELERATOR)
        return lambda x: table(x).T.reshape(len(x), *rows.shape)

    if not keep:
        return functools.partial(from_rows, central_point(points, weights > 0))
    if not form.is_product(params, ACCELERATOR):
        distances = tabulated(functools.partial(form.pairwise, params, backend=ACCELERATOR))
        return lambda x: _from_table(distances(x))

    def factors(rows: Array, are_queries: bool) -> Array:
        return products.factors(form.linear(params, rows - centre), are_queries)

    def bind_product(points: Array, _: Array) -> DistanceFn:
        of_points = factors(points, are_queries=False)
        # In this order the product writes each query's results side by side.
        return lambda of_queries: matmul(of_queries, of_points.T).T

    centre = products.rough_mean(points, weights > 0)
    squares = tabulated(bind_product)

    def from_product(x: Array) -> Measure:
        of_queries = factors(x, are_queries=True)
        norms, exact = of_queries[:, -1], functools.partial(from_differences, x)
        return _from_estimates(squares(of_queries), norms[:, None], exact)

    return from_product


def of_blocks(table: Array, chosen: Chosen) -> Array:
    """The chosen blocks of a `[1 or Q, blocks, BLOCK]` table."""
    if chosen is None:
        return table
    return jnp.take_along_axis(table, chosen[..., None], 1, mode="clip")


def _from_table(distances: Array) -> Measure:
    def least(counted: Array) -> Array:
        return jnp.where(distances > 0, distances, 0).min(-1, where=counted, initial=jnp.inf)

    return Measure(least, lambda chosen: (of_blocks(distances, chosen), True))


def _from_estimates(squares: Array, norms: Array, exact: Callable[[Array], Array]) -> Measure:
    def least_square(squares: Array, counted: Array | None = None) -> Array:
        """Or 0, if the product cannot be trusted for some row of the block."""
        least = jnp.where(squares < jnp.inf, squares, 0).min(-1, where=counted, initial=jnp.inf)
        return jnp.where(least > products.TRUSTED_SHARE * norms, least, 0)

    def repaired(chosen: Chosen) -> tuple[Array, Array]:
        suspect = least_square(of_blocks(squares, chosen)) == 0
        ranks, most = jnp.cumsum(suspect, 1, dtype=jnp.int32), min(_MOST_REPAIRS, suspect.shape[1])

        def measure_next(step: Array, patches: Array) -> Array:
            place = (ranks <= step).sum(1, keepdims=True, dtype=jnp.int32)
            block = place if chosen is None else jnp.take_along_axis(chosen, place, 1, mode="clip")
            return lax.dynamic_update_slice_in_dim(patches, exact(block), step, 1)

        patches = jnp.zeros((len(squares), most, BLOCK), squares.dtype)
        patches = lax.fori_loop(0, jnp.minimum(ranks[:, -1].max(), most), measure_next, patches)
        # The barrier has the table read again, which is cheaper than a copy of the lists.
        table, patches = lax.optimization_barrier((squares, patches))
        estimates = jnp.sqrt(jnp.abs(of_blocks(table, chosen)))
        found = jnp.where(suspect[..., None], of_blocks(patches, ranks - 1), estimates)
        return found, ranks[:, -1] <= most

    return Measure(lambda counted: jnp.sqrt(least_square(squares, counted)), repaired)
