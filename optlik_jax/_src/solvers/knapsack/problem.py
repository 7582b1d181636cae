"""What every solver takes and gives."""

from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax import Array

from optlik_jax._src.core.blocks import BLOCK, Blocks
from optlik_jax._src.core.pytree import Pytree, assign, replace, static
from optlik_jax._src.solvers.distances.forms import Form


class Index(NamedTuple):
    """The points as the compiled kernel reads them. csrc/kernel.h gives the shapes."""

    slots: Array
    panels: Array
    boxes: Array | None
    # For a mapped form alone: the point that maps to 0, and the mapped rows.
    centre: Array | None
    mapped: Array | None


class Queries(NamedTuple):
    """The parts of a problem that have one entry for each query.

    Attributes:
        x: `[Q, m]`, or `[Q, N]` distances if the problem has no form.
        left_out: `[Q]`, a row that the query does not see, or -1.
        budget: `[Q, C]`, the radius times the group's weight. Negative if no answer is needed.
        weights: `[Q, N]`, if each query has its own.
    """

    x: Array
    left_out: Array
    budget: Array
    weights: Array | None = None


class Problem(Pytree):
    """One knapsack for each query and group.

    Attributes:
        queries: see `Queries`.
        points: `[N, m]`, or None with no form.
        params: the form's parameters.
        weights: `[N]`, unless each query has its own.
        blocks: the groups.
        index: what `prepare_index` made of the points, if anything.
        form: how distances follow from points, or None if the queries are distances.
        solver: one of `SOLVERS`.
        weightless: whether the lists hold rows of weight 0, as derivatives in the weights need.
        ranked: whether a list that is of use need hold only the rows that give most. Among rows
            that give equally, it has the nearest first.
    """

    queries: Queries
    points: Array | None
    params: Array | None
    weights: Array | None
    blocks: Blocks
    index: Index | None
    form: Form | None = static()
    solver: str = static()
    weightless: bool = static()
    ranked: bool = static()

    def __init__(
        self,
        queries: Queries,
        weights: Array | None,
        blocks: Blocks,
        solver: str,
        form: Form | None = None,
        points: Array | None = None,
        params: Array | None = None,
        index: Index | None = None,
    ) -> None:
        count, width = queries.x.shape
        rows = width if points is None else len(points)
        chex.assert_shape(queries.left_out, (count,))
        chex.assert_shape(queries.budget, (count, blocks.num_groups))
        chex.assert_shape(blocks.slots, (len(blocks.groups), BLOCK))
        chex.assert_exactly_one_is_none(weights, queries.weights)
        given = queries.weights if weights is None else weights
        chex.assert_shape(given, (count, rows) if weights is None else (rows,))
        chex.assert_type([queries.budget, given], queries.x.dtype)
        if form is not None:
            chex.assert_shape([points, params], (None, width))
            chex.assert_type([points, params], queries.x.dtype)
        assign(self, queries=queries, points=points, params=params, weights=weights, blocks=blocks)
        assign(self, index=index, form=form, solver=solver, weightless=False, ranked=False)

    @property
    def num_rows(self) -> int:
        """`N`."""
        return self.queries.x.shape[1] if self.points is None else len(self.points)

    def variables(self) -> dict[str, Array | None]:
        """The arrays that have derivatives."""
        x, _, _, own_weights = self.queries
        shared = {"points": self.points, "params": self.params, "weights": self.weights}
        return shared | {"x": x, "own_weights": own_weights}

    def with_variables(self, changed: dict[str, Any]) -> "Problem":
        """The problem with some of those replaced."""
        fields: dict[str, Any] = self.variables() | changed
        queries = self.queries._replace(x=fields.pop("x"), weights=fields.pop("own_weights"))
        return replace(self, queries=queries, **fields)


class Cut(NamedTuple):
    """The least distance at which the cost exceeds the budget, and the sums over nearer rows.

    The threshold is infinite if there is no such distance. The cost is NaN if a distance is.
    """

    threshold: Array
    weight: Array
    cost: Array


class Solution(NamedTuple):
    """A cut, with a short list of the rows at or below its threshold. All start with `[Q, C]`.

    Attributes:
        cut: see `Cut`.
        tied: the weight at the threshold. Without lists it is right only at an infinite one.
        counts: how many rows move. If that is more than the lists hold, they are of no use.
        rows: `[Q, C, list_length]`, padded with -1.
        distances: theirs, padded with infinity.
    """

    cut: Cut
    tied: Array
    counts: Array
    rows: Array
    distances: Array


def solution_shapes(problem: Problem, list_length: int) -> Solution:
    """A solution's shapes and dtypes."""
    shape, dtype = problem.queries.budget.shape, problem.queries.x.dtype
    number, count = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct(shape, np.int32)
    lists = (jax.ShapeDtypeStruct((*shape, list_length), kind) for kind in (np.int32, dtype))
    shapes: list[Any] = [number, number, number, number, count, *lists]
    return Solution(Cut(*shapes[:3]), *shapes[3:])
