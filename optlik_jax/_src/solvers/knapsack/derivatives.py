"""The derivatives of a cut, in plain JAX.

Once it is known which rows lie below the threshold and which at it, the cut is a smooth function of
their distances and weights alone. So nothing is differentiated through a sort or a loop.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.numerics import masked, nonzero
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.tiling import map_tiles, tile_size
from optlik_jax._src.solvers.knapsack import dense, measuring
from optlik_jax._src.solvers.knapsack.problem import Cut, Problem, Queries, Solution


def smooth_cut(problem: Problem, solution: Solution, backend: Backend) -> Cut:
    """A function with the cut's derivatives of every order, over the rows on this device.

    It visits the listed rows alone. A tile in which a list is too short visits every row.
    """
    solution = lax.stop_gradient(solution)
    blocks = replace(problem.blocks, scatters=backend.scatters)
    groups, list_length = solution.rows.shape[1:]

    def from_every_row(tile: tuple[Queries, Solution]) -> Cut:
        tile_of = dense.bind(problem, blocks, backend)
        return map_tiles(
            lambda part: _of_tile(tile_of(part[0]), part[1]),
            (tile[0], tile[1].cut.threshold),
            tile_size(backend, blocks.slots.size * (1 if backend.is_cpu else 4)),
        )

    is_dear = not backend.is_cpu and measuring.keeps_distances(problem, 4 * groups * list_length)
    if problem.form is None or 2 * groups * list_length > problem.num_rows or is_dear:
        return from_every_row((problem.queries, solution))

    def on_tile(tile: tuple[Queries, Solution]) -> Cut:
        # Where everything moves, the value is 1 whatever the rows.
        matters = jnp.isfinite(tile[1].cut.threshold) | (tile[1].tied > 0)
        too_short = blocks.across_shards((matters & (tile[1].counts > list_length)).sum())
        # Checkpoints keep each branch from writing out residuals for the other.
        ways = from_every_row, lambda tile: _of_lists(problem, *tile)
        return lax.cond(too_short > 0, *map(jax.checkpoint, ways), tile)

    size = tile_size(backend, groups * list_length * problem.queries.x.shape[1])
    return map_tiles(on_tile, (problem.queries, solution), size)


def _of_lists(problem: Problem, queries: Queries, solution: Solution) -> Cut:
    assert problem.form and problem.points is not None and problem.params is not None
    assert problem.weights is not None
    used, threshold = solution.rows >= 0, solution.cut.threshold[..., None]
    below, tied = solution.distances < threshold, used & (solution.distances == threshold)
    rows, weights = jnp.maximum(solution.rows, 0), problem.weights
    differences = jnp.where(used[..., None], problem.points[rows] - queries.x[:, None, None], 0)
    distances = problem.form.between(problem.params, differences)
    shares = lax.stop_gradient(weights[rows] * tied / nonzero(solution.tied)[..., None])
    moved = weights[rows] * below
    return Cut((shares * distances).sum(-1), moved.sum(-1), (moved * distances).sum(-1))


def _of_tile(tile: dense.Tile, threshold: Array) -> Cut:
    distances, weights, blocks = tile
    below, tied = dense.classify(tile, threshold.T)
    own_sum, fixed = replace(blocks, axis=()).sum, lax.stop_gradient(weights)
    at = own_sum(fixed * masked(distances, tied)) / nonzero(blocks.sum(fixed * tied))
    return Cut(at.T, own_sum(weights * below).T, own_sum(weights * masked(distances, below)).T)
