"""A tile of queries with all its distances written out, as `[blocks, BLOCK, Q]`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from optlik_jax._src.core.backend import Backend
from optlik_jax._src.core.blocks import Blocks
from optlik_jax._src.core.numerics import from_bits, masked, to_bits
from optlik_jax._src.solvers.distances.pairwise import DistanceFn
from optlik_jax._src.solvers.knapsack.problem import Cut, Problem, Queries


class Tile(NamedTuple):
    """Distances, and weights that broadcast to them. A weightless NaN has become infinity."""

    distances: Array
    weights: Array
    blocks: Blocks


def bind(problem: Problem, blocks: Blocks, backend: Backend) -> Callable[[Queries], Tile]:
    """Returns a function from a tile of the problem's queries to its distances."""
    shared = None if problem.weights is None else blocks.pack(problem.weights[:, None])

    if problem.form is not None:
        assert problem.points is not None and problem.params is not None and shared is not None
        bind_rows = functools.partial(problem.form.pairwise, problem.params, backend=backend)
        to_slots = bind_in_chunks(bind_rows, problem.points, blocks.rows, shared > 0, backend)

    def distances_to(x: Array) -> Array:
        if problem.form is None:
            return jnp.abs(x.T[blocks.rows])  # The bits of -0.0 would sort last.
        return to_slots(x).reshape(*blocks.slots.shape, len(x))

    def tile(queries: Queries) -> Tile:
        weights = shared if queries.weights is None else blocks.pack(queries.weights.T)
        assert weights is not None
        weights = weights * (blocks.slots[..., None] != queries.left_out)
        return without_weightless_nan(Tile(distances_to(queries.x), weights, blocks))

    return tile


def without_weightless_nan(tile: Tile) -> Tile:
    """A row of weight 0 is as good as absent, even if its distance is undefined."""
    absent = jnp.isnan(tile.distances) & (tile.weights == 0)
    return tile._replace(distances=jnp.where(absent, jnp.inf, tile.distances))


def bind_in_chunks(
    bind_rows: Callable[[Array, Array], DistanceFn],
    points: Array,
    rows: Array,
    used: Array,
    backend: Backend,
) -> DistanceFn:
    """`bind_rows` for the points of some blocks, in pieces if a copy would fill a device."""
    if backend.is_cpu or rows.size * points.shape[1] <= 2 * backend.tile_numbers:
        return bind_rows(points[rows.ravel()], used.ravel())

    def distances(x: Array) -> Array:
        def of_blocks(rows: Array, used: Array) -> Array:
            return bind_rows(points[rows.ravel()], used.ravel())(x).reshape(*rows.shape, len(x))

        return over_chunks(of_blocks, (rows, used), points.shape[1], backend).reshape(-1, len(x))

    return distances


def over_chunks(
    function: Callable[..., Array], by_block: tuple[Array, ...], width: int, backend: Backend
) -> Array:
    """Maps over runs of blocks, each row of which needs `width` numbers of working memory."""
    count, length = by_block[0].shape[:2]
    chunks = -(-count * length * width // (2 * backend.tile_numbers))
    if chunks <= 1:
        return function(*by_block)

    def split(array: Array) -> Array:
        padding = [(0, -count % chunks)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(chunks, -1, *array.shape[1:])

    results = lax.map(lambda chunk: function(*chunk), tuple(map(split, by_block)))
    return results.reshape(-1, *results.shape[2:])[:count]


def cut_at(tile: Tile, threshold: Array) -> tuple[Cut, Array]:
    """The `[Q, C]` cut and tied weight for a `[C, Q]` threshold found from these very distances."""
    distances, weights, blocks = tile
    at = blocks.spread(threshold)
    below = ~(distances >= at)  # True for NaN, which so reaches the cost.
    cost = blocks.sum(weights * masked(distances, below))
    cut = Cut(threshold.T, blocks.sum(weights * below).T, cost.T)
    return cut, blocks.sum(weights * (distances == at)).T


def classify(tile: Tile, threshold: Array) -> tuple[Array, Array]:
    """Which rows lie below a `[C, Q]` threshold, and which at it.

    The distances may have been computed again with other rounding, so "at" means nearest.
    """
    distances, weights, blocks = lax.stop_gradient(tile)
    threshold = blocks.spread(lax.stop_gradient(threshold))
    binding = jnp.isfinite(threshold)
    miss = jnp.abs(distances - jnp.where(binding, threshold, 0))
    miss = jnp.where(binding & (weights > 0), miss, jnp.inf)
    tied = (miss <= blocks.spread(from_bits(blocks.min(to_bits(miss))))) & jnp.isfinite(miss)
    return (distances < threshold) & ~tied, tied
