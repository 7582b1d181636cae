"""The paper's rule as it stands (Proposition 4.4), with no branch.

Mass is carried to the query from the nearest sample first, until the budget is spent. So the rule
is a sort and a cumulative sum, and `vmap` applies it to every query. One sort, by class and then by
distance, serves all the classes.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.autodiff import with_tangent_of
from optlik_jax._src.core.bits import from_bits, to_bits
from optlik_jax._src.core.numerics import nan_where, safe_divisor
from optlik_jax._src.grouping.segments import Segments
from optlik_jax._src.knapsack.problem import (
    Cut,
    CutAndTied,
    DistanceProblem,
    Listing,
    Problem,
    Solution,
    map_query_tiles,
    without_lists,
)
from optlik_jax._src.knapsack.solver import Solver
from optlik_jax._src.staging.backend import Backend

# A tile's differences may fill this many working arrays. XLA seldom writes them out.
_ARRAYS_OF_DIFFERENCES = 2
# It suits up to the rows that a GPU sorts in one pass, and up to about the terms of distances that
# it adds while the host decides one branch. Both are estimates: they were never timed on a device.
_MAX_ROWS = 1024
_MAX_TERMS = 2**27


def find_thresholds(
    distances: Float[Array, " rows"],
    weights: Float[Array, " rows"],
    budget: Float[Array, " classes"],
    classes: Segments,
) -> Float[Array, " classes"]:
    """Finds the distance at which each class's budget runs out, for one query."""
    # The bits of distances are in the same order as they are, and sort faster.
    operands = (classes.ids, to_bits(distances), weights)
    _, bits, weights = lax.sort(operands, num_keys=2, is_stable=False)
    distances = from_bits(bits)

    # A row that is out of reach stays out of the sums, and is never affordable.
    is_reachable = jnp.isfinite(distances)
    spent = classes.cumsum(weights * jnp.where(is_reachable, distances, 0))
    is_affordable = is_reachable & (spent <= budget[classes.ids])
    num_affordable = classes.sum(is_affordable.astype(jnp.int32))
    first_over_budget = classes.starts + num_affordable
    return jnp.where(first_over_budget < classes.ends, distances[first_over_budget], jnp.inf)


class Greedy(Solver):
    """Sorts every distance."""

    def supports(self, problem: Problem, listing: Listing) -> bool:
        # It makes no lists, and a class whose rows lie on several devices cannot be sorted whole.
        return not listing.sorted and not problem.blocks.mesh_axes

    def suits(self, problem: Problem) -> bool:
        num_terms = len(problem.budget) * problem.num_rows * problem.width
        return problem.num_rows <= _MAX_ROWS and num_terms <= _MAX_TERMS

    def solve(self, problem: Problem, listing: Listing, backend: Backend) -> Solution:
        return without_lists(*_solve(problem, backend), listing)

    def smooth_cut(self, problem: Problem, solution: Solution, backend: Backend) -> Cut:
        return _solve(problem, backend)[0]


def _solve(problem: Problem, backend: Backend) -> CutAndTied:
    """Applies the rule to every query. The result has derivatives of every order."""
    # Rows are put in order of class once, so that each class has the same places for every query.
    labels, order = lax.sort_key_val(problem.labels, jnp.arange(problem.num_rows, dtype=jnp.int32))
    classes = Segments.of(labels, problem.blocks.num_classes)

    def on_tile(part: Problem) -> CutAndTied:
        weights = part.weights[..., order] * (order != part.left_out[:, None])
        if isinstance(part, DistanceProblem):
            distances = jnp.abs(part.distances[:, order])  # The bits of -0.0 would sort last.
        else:
            differences = part.points[order] - part.queries[:, None]
            distances = part.form.of_differences(part.params, differences)
        return jax.vmap(_cut, in_axes=(0, 0, 0, None))(distances, weights, part.budget, classes)

    terms_per_query = problem.num_rows * problem.width
    tile_queries = _ARRAYS_OF_DIFFERENCES * backend.tile_elements // terms_per_query
    if 0 < len(problem.budget) <= tile_queries:
        return on_tile(problem)
    return map_query_tiles(on_tile, problem, max(tile_queries, 1))


def _cut(
    distances: Float[Array, " rows"],
    weights: Float[Array, " rows"],
    budget: Float[Array, " classes"],
    classes: Segments,
) -> tuple[Cut, Float[Array, " classes"]]:
    """Adds up the rows below and at one query's thresholds, as derivatives.py sets out."""
    fixed_distances, fixed_weights = lax.stop_gradient((distances, weights))
    # A row of weight 0 is as good as absent, even if its distance is undefined.
    is_undefined = jnp.isnan(distances) & (weights > 0)
    to_sort = jnp.where((weights > 0) & ~is_undefined, fixed_distances, jnp.inf)
    threshold = find_thresholds(to_sort, fixed_weights, budget, classes)

    moved = weights * (distances < threshold[classes.ids])
    tied = fixed_weights * (distances == threshold[classes.ids])
    finite = jnp.where(jnp.isfinite(distances), distances, 0)
    parts = jnp.stack([moved, moved * finite, tied, tied * finite, is_undefined])
    weight, cost, tied_weight, tied_cost, num_undefined = jax.vmap(classes.sum)(parts)
    threshold = with_tangent_of(tied_cost / safe_divisor(tied_weight), threshold)
    return Cut(threshold, weight, nan_where(num_undefined > 0, cost)), tied_weight
