"""The optimal solutions of knapsacks: the mass that each row gives to a query.

A row below the threshold gives all its weight. Rows at the threshold share the rest in proportion
to their weights, so the answer does not depend on the order of the rows.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from optlik_jax._src.core.numerics import nan_where, safe_divisor
from optlik_jax._src.knapsack.problem import (
    DistanceProblem,
    Listing,
    PointProblem,
    Problem,
    map_query_tiles,
)
from optlik_jax._src.knapsack.shared import dense
from optlik_jax._src.knapsack.solve import solve
from optlik_jax._src.knapsack.values import moved_at_threshold
from optlik_jax._src.solvers.distances.tile import Tile, largest_moves
from optlik_jax._src.staging.backend import on_each_backend
from optlik_jax._src.staging.branching import all_in_batch
from optlik_jax._src.staging.tiling import save_for_backward

T = TypeVar("T")
RowsAndMasses: TypeAlias = tuple[Int[Array, "queries classes k"], Float[Array, "queries classes k"]]

# A solver that cannot rank needs every row that moves to fit in a list, so lists are this long.
_MIN_LIST_LENGTH = 64
# The (query, class) pairs whose lists are held at once, which come to about 16 MiB.
_LISTS_AT_ONCE = 2**15


def moved_masses(
    problem: Problem, class_weights: Float[Array, "queries classes"]
) -> Float[Array, "queries rows"]:
    """Returns what each row gives, as a share of the weight of its class."""

    def in_row_order(tile: Tile, moved: Array) -> Array:
        return tile.blocks.unpack(moved, problem.num_rows).T

    return _map_moved_masses(in_row_order, problem, class_weights)


def largest_masses(
    problem: Problem, class_weights: Float[Array, "queries classes"], k: int
) -> RowsAndMasses:
    """Returns the `k` rows of each class that give most, and what they give."""

    def from_every_row(part: Problem, class_weights: Array) -> RowsAndMasses:
        return _map_moved_masses(
            lambda tile, moved: largest_moves(tile, moved, k), part, class_weights
        )

    if isinstance(problem, DistanceProblem):  # Lists would save no distance.
        return from_every_row(problem, class_weights)

    def from_lists(part: PointProblem, class_weights: Array) -> RowsAndMasses:
        listing = Listing(max(k, min(_MIN_LIST_LENGTH, part.num_rows)), ranked=True)
        cut, tied, counts, rows, distances = solve(part, listing)
        tied_share = moved_at_threshold(cut, part.budget) / safe_divisor(tied)
        shares = jnp.where(distances < cut.threshold[..., None], 1, tied_share[..., None])
        masses = jnp.where(rows < 0, 0, part.weights[rows] * shares)
        masses, order = lax.top_k(masses / safe_divisor(class_weights)[..., None], k)
        masses = nan_where(jnp.isnan(cut.cost)[..., None], masses)
        rows = jnp.take_along_axis(rows, order, -1)

        lists_suffice = (counts <= listing.length) | ~(part.budget >= 0)
        return lax.cond(
            all_in_batch(lists_suffice),
            lambda: (rows, masses),
            lambda: from_every_row(part, class_weights),
        )

    size = max(_LISTS_AT_ONCE // problem.blocks.num_classes, 1)
    return map_query_tiles(from_lists, problem, size, class_weights)


def _map_moved_masses(
    function: Callable[[Tile, Array], T],
    problem: Problem,
    class_weights: Float[Array, "queries classes"],
) -> T:
    """Calls a function on each tile of distances, and the mass that each of its slots gives."""

    def on_tile(tile: Tile, part: Problem, class_weights: Array) -> T:
        return function(tile, _moved_by_slot(tile, part, class_weights))

    return on_each_backend(
        lambda backend: dense.map_tiles(on_tile, problem, backend, class_weights),
        problem.blocks.slots.size * len(problem.budget),
    )


def _moved_by_slot(
    tile: Tile, problem: Problem, class_weights: Float[Array, "queries classes"]
) -> Float[Array, "blocks block_size queries"]:
    blocks = tile.blocks
    # The solver gets these very distances. If it measured its own, rounding could break a tie.
    measured = DistanceProblem(
        distances=blocks.unpack(tile.distances, problem.num_rows).T,
        weights=problem.weights,
        budget=problem.budget,
        left_out=problem.left_out,
        labels=problem.labels,
        blocks=problem.blocks,
        solver=problem.solver,
    )
    cut = save_for_backward(solve(measured).cut)

    is_below, is_tied = dense.classify(tile, cut.threshold.T)
    tied_weight = blocks.sum(jnp.where(is_tied, tile.weights, 0))
    tied_share = moved_at_threshold(cut, problem.budget).T / safe_divisor(tied_weight)
    shares = jnp.where(is_below, 1, jnp.where(is_tied, blocks.spread(tied_share), 0))
    divisors = nan_where(jnp.isnan(cut.cost), safe_divisor(class_weights)).T
    return tile.weights * shares / blocks.spread(divisors)
