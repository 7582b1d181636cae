"""What every knapsack solver takes and gives.

For each query and class, the linear program of Theorem 4.3 is a fractional knapsack:

    maximise sum_j T_j   subject to   sum_j d_j T_j <= budget,   0 <= T_j <= w_j.

Rows nearer than a threshold move whole, and those at it share what is left of the budget. A solver
only finds that `Cut`. The value and every derivative follow from it.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from optlik_jax._src.core.pytree import PyTreeNode, replace, set_fields, static
from optlik_jax._src.grouping.blocks import BLOCK_SIZE, Blocks
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.staging.tiling import map_tiles

T = TypeVar("T")

# The budget of a query whose answer nobody reads. Solvers may skip any negative budget.
SKIP = -1
# Stands for no row, in `left_out` and at the end of a list.
NO_ROW = -1


class Index(NamedTuple):
    """The points as the C++ kernel reads them. Checkpoints hold these fields.

    Attributes:
        slots: the rows of each block, perhaps reordered within each class for the tree.
        panels: each block's points, transposed.
        boxes: the bounding boxes of a k-d tree, or None without one.
        centre: for a mapped form, the point that maps to 0. Otherwise None.
        mapped: for a mapped form, the mapped rows. Otherwise None.
    """

    slots: Int[Array, "blocks block_size"]
    panels: Float[Array, "blocks width block_size"]
    boxes: Float[Array, "blocks 4 width"] | None
    centre: Float[Array, " features"] | None
    mapped: Float[Array, "rows width"] | None

    def of_first(self, num_blocks: int) -> Self:
        """Returns the index without its later blocks, which have to be spare."""
        boxes = None if self.boxes is None else self.boxes[:num_blocks]
        return self._replace(
            slots=self.slots[:num_blocks], panels=self.panels[:num_blocks], boxes=boxes
        )


class _Knapsacks(PyTreeNode):
    """The fields that both kinds of problem have.

    Attributes:
        budget: the radius times the weight of the class, or `SKIP`.
        left_out: a row that the query does not see, or `NO_ROW`.
        labels: the class of each row.
        blocks: the rows arranged by class.
        solver: the name of the one that the user asked for.
        leaves_out: whether `left_out` was given, and so may name a row.
    """

    budget: Float[Array, "queries classes"]
    left_out: Int[Array, " queries"]
    labels: Int[Array, " rows"]
    blocks: Blocks
    solver: str = static()
    leaves_out: bool = static()

    def __init__(
        self, budget: Array, left_out: Array | None, labels: Array, blocks: Blocks, solver: str
    ) -> None:
        set_fields(self, solver=solver, leaves_out=left_out is not None)
        if left_out is None:
            left_out = jnp.full(len(budget), NO_ROW, jnp.int32)
        chex.assert_shape(budget, (len(left_out), blocks.num_classes))
        chex.assert_shape(blocks.slots, (len(blocks.groups), BLOCK_SIZE))
        left_out = left_out.astype(jnp.int32)
        set_fields(self, budget=budget, left_out=left_out, labels=labels, blocks=blocks)

    @property
    def num_rows(self) -> int:
        return len(self.labels)


class PointProblem(_Knapsacks):
    """Knapsacks whose distances the solver measures itself, and so need never write out.

    Attributes:
        queries: the points to which mass moves.
        points: the rows from which it moves.
        params: the parameters of the form.
        weights: the weight of each row.
        index: the C++ kernel's arrangement of the points, if one has been built.
        form: how distances follow from points.
    """

    queries: Float[Array, "queries features"]
    points: Float[Array, "rows features"]
    params: Float[Array, "kinds features"]
    weights: Float[Array, " rows"]
    index: Index | None
    form: Form = static()

    # The fields in which the cut has derivatives.
    variables: ClassVar[tuple[str, ...]] = ("points", "params", "weights", "queries")
    # The fields that have an entry for each query.
    per_query: ClassVar[tuple[str, ...]] = ("queries", "left_out", "budget")
    has_shared_weights: ClassVar[bool] = True

    def __init__(
        self,
        *,
        queries: Float[Array, "queries features"],
        points: Float[Array, "rows features"],
        form: Form,
        params: Float[Array, "kinds features"],
        weights: Float[Array, " rows"],
        budget: Float[Array, "queries classes"],
        labels: Int[Array, " rows"],
        blocks: Blocks,
        solver: str,
        left_out: Int[Array, " queries"] | None = None,
        index: Index | None = None,
    ) -> None:
        super().__init__(budget, left_out, labels, blocks, solver)
        chex.assert_shape(queries, (len(budget), points.shape[1]))
        chex.assert_shape(params, (None, points.shape[1]))
        chex.assert_shape(weights, (len(points),))
        chex.assert_type([queries, points, params, weights], budget.dtype)
        set_fields(self, queries=queries, points=points, params=params, weights=weights)
        set_fields(self, index=index, form=form)

    @property
    def width(self) -> int:
        """The terms in one distance."""
        return self.points.shape[1]


class DistanceProblem(_Knapsacks):
    """Knapsacks whose distances are given.

    Attributes:
        distances: from each query to each row.
        weights: the weight of each row, or of each row for each query.
        has_shared_weights: whether it is the first of those.
    """

    distances: Float[Array, "queries rows"]
    weights: Float[Array, " rows"] | Float[Array, "queries rows"]
    has_shared_weights: bool = static()

    variables: ClassVar[tuple[str, ...]] = ("weights", "distances")
    width: ClassVar[int] = 1

    def __init__(
        self,
        *,
        distances: Float[Array, "queries rows"],
        weights: Float[Array, " rows"] | Float[Array, "queries rows"],
        budget: Float[Array, "queries classes"],
        labels: Int[Array, " rows"],
        blocks: Blocks,
        solver: str,
        left_out: Int[Array, " queries"] | None = None,
    ) -> None:
        super().__init__(budget, left_out, labels, blocks, solver)
        chex.assert_shape(distances, (len(budget), None))
        chex.assert_shape(weights, distances.shape[-weights.ndim :])
        chex.assert_type([distances, weights], budget.dtype)
        set_fields(self, distances=distances, weights=weights, has_shared_weights=weights.ndim == 1)

    @property
    def per_query(self) -> tuple[str, ...]:
        shared = ("distances", "left_out", "budget")
        return shared if self.has_shared_weights else (*shared, "weights")


Problem: TypeAlias = PointProblem | DistanceProblem


def map_query_tiles(function: Callable[..., T], problem: Problem, size: int, *extras: PyTree) -> T:
    """Calls `function(part, *extras)` on the parts of a problem that have at most `size` queries.

    The extras, like the results, have the queries on their first axis.
    """

    def on_tile(tile: tuple[dict[str, Array], tuple[PyTree, ...]]) -> T:
        fields, extras = tile
        return function(replace(problem, **fields), *extras)

    fields = {name: getattr(problem, name) for name in problem.per_query}
    return map_tiles(on_tile, (fields, extras), size)


@dataclasses.dataclass(frozen=True)
class Listing:
    """Which rows a solver should list beside each cut.

    Attributes:
        length: the most rows in a list. At 0 there are no lists.
        weightless: whether to list rows of weight 0 too, as derivatives in the weights need.
        ranked: whether it is enough to list the rows that give most, nearest first among equals.
        sorted: whether a list holds the nearest rows of its class, nearest first. It has all that
            move, and perhaps more. If those do not fit, it is either full or empty. The solution's
            `counts` are then the lengths of the lists.
    """

    length: int = 0
    weightless: bool = False
    ranked: bool = False
    sorted: bool = False


class Cut(NamedTuple):
    """Where the budget runs out.

    Attributes:
        threshold: the least distance at which the cost exceeds the budget, or infinity.
        weight: the weight of the rows strictly below the threshold.
        cost: what it costs to move those rows. It is NaN if a distance is.
    """

    threshold: Float[Array, "*queries classes"]
    weight: Float[Array, "*queries classes"]
    cost: Float[Array, "*queries classes"]


# A cut, and the weight at its threshold.
CutAndTied: TypeAlias = tuple[Cut, Float[Array, "queries classes"]]


class Solution(NamedTuple):
    """A cut, with a short list of the rows at or below its threshold.

    Attributes:
        cut: see `Cut`.
        tied: the weight at the threshold. Without lists it is right only at an infinite one.
        counts: how many rows move. If that is more than a list holds, the list is of no use.
        rows: those rows, padded with `NO_ROW`.
        distances: their distances, padded with infinity.
    """

    cut: Cut
    tied: Float[Array, "queries classes"]
    counts: Int[Array, "queries classes"]
    rows: Int[Array, "queries classes length"]
    distances: Float[Array, "queries classes length"]


def solution_shapes(problem: Problem, listing: Listing) -> list[jax.ShapeDtypeStruct]:
    """Returns the shapes and dtypes of a solution's leaves, in their order."""
    shape = problem.budget.shape
    dtype = problem.budget.dtype
    number = jax.ShapeDtypeStruct(shape, dtype)
    counts = jax.ShapeDtypeStruct(shape, np.int32)
    rows = jax.ShapeDtypeStruct((*shape, listing.length), np.int32)
    distances = jax.ShapeDtypeStruct((*shape, listing.length), dtype)
    return [number, number, number, number, counts, rows, distances]


def without_lists(cut: Cut, tied: Float[Array, "queries classes"], listing: Listing) -> Solution:
    """Returns a solution whose lists are marked as too short to use."""
    shape = (*tied.shape, listing.length)
    counts = jnp.full(tied.shape, listing.length + 1, jnp.int32)
    return Solution(
        cut, tied, counts, jnp.full(shape, NO_ROW, jnp.int32), jnp.full(shape, jnp.inf, tied.dtype)
    )


def with_sorted_lists(solution: Solution) -> Solution:
    """Sorts the lists of the rows that move, and empties those that were too short for them."""
    fits = solution.counts <= solution.rows.shape[-1]
    distances = jnp.where(fits[..., None], solution.distances, jnp.inf)
    rows = jnp.where(fits[..., None], solution.rows, NO_ROW)
    distances, rows = lax.sort((distances, rows), num_keys=1, is_stable=False)
    counts = jnp.where(fits, solution.counts, 0)
    return solution._replace(counts=counts, rows=rows, distances=distances)


def solution_from_leaves(*leaves: Array) -> Solution:
    """Builds a solution from its leaves, in the order of `solution_shapes`."""
    threshold, weight, cost, tied, counts, rows, distances = leaves
    return Solution(Cut(threshold, weight, cost), tied, counts, rows, distances)
