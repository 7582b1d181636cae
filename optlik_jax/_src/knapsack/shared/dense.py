"""Writes out a problem's distances tile by tile, for the solvers that visit every row."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.grouping.blocks import Blocks
from optlik_jax._src.knapsack.problem import DistanceProblem, PointProblem, Problem, map_query_tiles
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.pairwise import DistanceFn
from optlik_jax._src.solvers.distances.tile import Tile
from optlik_jax._src.staging.backend import ACCELERATOR, Backend
from optlik_jax._src.staging.tiling import map_chunks, tile_size

T = TypeVar("T")
ProblemT = TypeVar("ProblemT", bound=Problem)

# Work on the rows is split into chunks once it needs more memory than this many tiles.
_TILES_IN_A_CHUNK = 2
# Measuring listed rows again may gather this many numbers for each pair of a matrix product.
_MAX_GATHERED_PER_PAIR = 24
# For other forms, it may repeat this share of the pairs.
_MAX_REPEATED_SHARE = 1 / 4


def map_tiles(
    function: Callable[..., T],
    problem: Problem,
    backend: Backend,
    *extras: PyTree,
    num_arrays: int = 1,
) -> T:
    """Calls `function(tile, part, *extras)` on each part of a problem, and joins its results.

    The extras have the queries on their first axis. The function may hold `num_arrays` tiles.
    """
    measure = bind(problem, backend)
    size = tile_size(backend, num_arrays * problem.blocks.slots.size)
    return map_query_tiles(
        lambda part, *rest: function(measure(part), part, *rest), problem, size, *extras
    )


def bind(problem: ProblemT, backend: Backend) -> Callable[[ProblemT], Tile]:
    """Does what all tiles share, and returns a function from a part of the problem to its tile."""
    blocks = replace(problem.blocks, use_scatter=backend.use_scatter)
    weights_of = _bind_weights(problem, blocks)
    if isinstance(problem, PointProblem):
        distances_of = _bind_measured_distances(problem, blocks, backend)
    else:
        distances_of = functools.partial(_given_distances, blocks)

    def measure(part: ProblemT) -> Tile:
        weights = weights_of(part)
        if problem.leaves_out:
            weights *= blocks.slots[..., None] != part.left_out
        distances = distances_of(part)
        # A row of weight 0 is as good as absent, even if its distance is undefined.
        is_absent = weights.reshape(len(distances), -1) == 0
        distances = jnp.where(jnp.isnan(distances) & is_absent, jnp.inf, distances)
        return Tile(distances.reshape(*blocks.slots.shape, -1), weights, blocks)

    return measure


def _bind_weights(problem: Problem, blocks: Blocks) -> Callable[[Problem], Array]:
    if not problem.has_shared_weights:
        return lambda part: blocks.pack(part.weights.T)
    packed = blocks.pack(problem.weights[:, None])
    return lambda part: packed


def _given_distances(blocks: Blocks, part: DistanceProblem) -> Float[Array, "slots queries"]:
    return jnp.abs(part.distances.T[blocks.rows.ravel()])  # The bits of -0.0 would sort last.


def _bind_measured_distances(
    problem: PointProblem, blocks: Blocks, backend: Backend
) -> Callable[..., Array]:
    used = blocks.pack(problem.weights[:, None])[..., 0] > 0
    bind_points = functools.partial(problem.form.pairwise, problem.params, backend=backend)
    to_slots = bind_in_chunks(bind_points, problem.points, blocks.rows, used, backend)
    return lambda part: to_slots(part.queries)


def bind_in_chunks(
    bind_points: Callable[[Array, Array], DistanceFn],
    points: Float[Array, "rows features"],
    rows: Int[Array, "blocks block_size"],
    used: Bool[Array, "blocks block_size"],
    backend: Backend,
) -> DistanceFn:
    """Returns `bind_points(points[rows], used)`, in chunks if that copy would fill a device."""
    num_chunks = count_chunks(rows.size * points.shape[1], backend)
    if backend.is_cpu or num_chunks <= 1:
        return bind_points(points[rows.ravel()], used.ravel())

    def distances(x: Array) -> Array:
        def of_chunk(chunk: tuple[Array, Array]) -> Array:
            rows, used = chunk
            return bind_points(points[rows.ravel()], used.ravel())(x).reshape(*rows.shape, len(x))

        return map_chunks(of_chunk, (rows, used), num_chunks).reshape(-1, len(x))

    return distances


def table_is_cheaper(problem: PointProblem, num_listed: int) -> bool:
    """Returns whether keeping all distances beats measuring this many rows of a query again."""
    form = problem.form
    if isinstance(form, forms.Euclidean) and form.uses_product(
        problem.points.shape[1], ACCELERATOR
    ):
        return num_listed * max(problem.params.shape) > _MAX_GATHERED_PER_PAIR * problem.num_rows
    return num_listed > _MAX_REPEATED_SHARE * problem.num_rows


def count_chunks(elements: int, backend: Backend) -> int:
    """Returns into how many chunks to split work on the rows that needs this much memory."""
    return ceil_div(elements, _TILES_IN_A_CHUNK * backend.tile_elements)


def classify(
    tile: Tile,
    threshold: Float[Array, "classes queries"],
    tolerance: Float[Array, "classes queries"] | None = None,
) -> tuple[Bool[Array, "blocks block_size queries"], Bool[Array, "blocks block_size queries"]]:
    """Returns which slots lie below the threshold, and which are tied at it.

    The threshold is the distance of some row. The tile may have measured that row again, with other
    rounding, so the tied rows are those nearest to the threshold, and any within a tolerance.
    """
    distances, weights, blocks = lax.stop_gradient(tile)
    threshold = blocks.spread(lax.stop_gradient(threshold))
    is_binding = jnp.isfinite(threshold)
    miss = jnp.abs(distances - jnp.where(is_binding, threshold, 0))
    miss = jnp.where(is_binding & (weights > 0), miss, jnp.inf)
    allowed = from_bits(blocks.min(to_bits(miss)))  # As bits, NaN is never the least.
    if tolerance is not None:
        allowed = jnp.maximum(allowed, tolerance)
    is_tied = (miss <= blocks.spread(allowed)) & jnp.isfinite(miss)
    return (distances < threshold) & ~is_tied, is_tied
