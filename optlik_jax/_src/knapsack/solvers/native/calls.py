"""Calls the C++ kernel in csrc/, which never writes the distances to memory.

The kernel has no linear maps. For the mapped form, the rows and the queries are mapped first, and
each coordinate is kept as two floats: the rounded product, and what rounding took from it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from optlik_jax._src.core.numerics import matmul
from optlik_jax._src.grouping.blocks import BLOCK_SIZE, Blocks
from optlik_jax._src.knapsack.problem import (
    Cut,
    DistanceProblem,
    Listing,
    PointProblem,
    Problem,
    Solution,
    solution_from_leaves,
    solution_shapes,
)
from optlik_jax._src.knapsack.solvers.native import library
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.solvers.distances.pairwise import central_point

# The values of `Form` in csrc/kernel.h.
_GIVEN_DISTANCES = 0
_FORM_NUMBERS = {
    forms.L1: 1,
    forms.L2: 2,
    forms.LINF: 3,
    forms.HAMMING: 4,
    forms.CAPPED: 5,
    forms.MAPPED: 6,
}
# A tree prunes little beyond this many features, and saves little below this many rows. Both decide
# the shapes in a checkpoint, so they cannot change.
_MAX_TREE_FEATURES = 24
_MIN_TREE_ROWS = 2048
_NO_LISTS = Listing()


class Stats(NamedTuple):
    """How many knapsacks took each of the kernel's paths, which all give the same answers.

    Attributes:
        tree: the k-d tree pruned the rows.
        filtered: a bound in 16-bit integers ruled rows out.
        scanned: every row's distance was measured or read.
        nearest_few: a matrix product gave the distances, and the nearest few sufficed.
        bisected: a matrix product gave the distances, and a bisection the threshold.
    """

    tree: Int[Array, ""]
    filtered: Int[Array, ""]
    scanned: Int[Array, ""]
    nearest_few: Int[Array, ""]
    bisected: Int[Array, ""]


def index_shapes(
    form: Form,
    points: Float[Array, "rows features"],
    params: Float[Array, "kinds features"],
    blocks: Blocks,
    with_tree: bool,
) -> list[jax.ShapeDtypeStruct]:
    """Returns the shapes of the fields of an `Index`. Those that it does not need are empty."""
    num_rows, num_features = points.shape
    num_blocks = len(blocks.groups)
    is_mapped = form is forms.MAPPED
    width = 2 * len(params) if is_mapped else num_features
    tree_helps = num_features <= _MAX_TREE_FEATURES and num_rows >= _MIN_TREE_ROWS
    has_tree = with_tree and tree_helps and form not in (forms.MAPPED, forms.HAMMING)

    slots = jax.ShapeDtypeStruct(blocks.slots.shape, np.int32)
    panels = (num_blocks, width, BLOCK_SIZE)
    boxes = (num_blocks if has_tree else 0, 4, width)  # Two corners for each of two children.
    centre = (num_features if is_mapped else 0,)
    mapped = (num_rows if is_mapped else 0, width)
    floats = [
        jax.ShapeDtypeStruct(shape, points.dtype) for shape in (panels, boxes, centre, mapped)
    ]
    return [slots, *floats]


def build_index(
    form: Form,
    points: Float[Array, "rows features"],
    params: Float[Array, "kinds features"],
    weights: Float[Array, " rows"],
    blocks: Blocks,
    with_tree: bool,
) -> list[Array]:
    """Returns the fields of an `Index`. Scales only guide the tree, so it is exact for any."""
    *arranged_shapes, centre_shape, mapped_shape = index_shapes(
        form, points, params, blocks, with_tree
    )
    if form is forms.MAPPED:
        centre = central_point(points, weights > 0)
        mapped = _map_rows(points, centre, params)
        points = mapped
        scales = jnp.ones(mapped.shape[1], points.dtype)
    else:
        scales = params[0]
        centre = jnp.zeros(centre_shape.shape, points.dtype)
        mapped = jnp.zeros(mapped_shape.shape, points.dtype)
    operands = points, scales, blocks.slots, blocks.groups
    arranged = _call("build_index", operands, arranged_shapes, num_classes=blocks.num_classes)
    return [*arranged, centre, mapped]


def solve(problem: Problem, listing: Listing) -> Solution:
    """Solves a problem from the rows on this device alone."""
    *leaves, _ = _solve(problem, listing)
    return solution_from_leaves(*leaves)


def count_paths(problem: Problem, listing: Listing = _NO_LISTS) -> Stats:
    """Solves a problem, and returns only which paths the kernel took."""
    return Stats(*_solve(problem, listing)[-1])


def _solve(problem: Problem, listing: Listing) -> Sequence[Array]:
    operands = [*_operands(problem).values(), problem.budget]
    counters = jax.ShapeDtypeStruct((len(Stats._fields),), np.int32)
    shapes = [*solution_shapes(problem, listing), counters]
    return _call_on(problem, "solve", operands, shapes, listing)


def pull_back(
    problem: PointProblem, listing: Listing, solution: Solution, to_cut: Cut, names: list[str]
) -> list[Array]:
    """Returns the cotangents of the problem's named fields, from those of the cut."""
    operands = _operands(problem)
    is_mapped = problem.form is forms.MAPPED
    needed = set(names)
    if is_mapped and "params" in names:
        needed |= {"points", "queries"}

    # The kernel returns these four in this order, and skips one whose array is empty.
    order = ("points", "queries", "params", "weights")
    shapes = [
        jax.ShapeDtypeStruct(operands[name].shape if name in needed else (0,), problem.budget.dtype)
        for name in order
    ]
    arrays = [*operands.values(), *jax.tree.leaves(solution), *to_cut]
    results = _call_on(problem, "pull_back", arrays, shapes, listing)
    cotangents = {name: r for name, r in zip(order, results, strict=True) if name in needed}
    if is_mapped:
        cotangents = _pull_back_through_map(problem, cotangents)
    return [cotangents[name] for name in names]


def _pull_back_through_map(problem: PointProblem, cotangents: dict[str, Array]) -> dict[str, Array]:
    """Applies the chain rule to `mapped = (rows - centre) @ factor.T`, for points and queries."""
    factor = problem.params
    centre, _ = _mapped_parts(problem)
    cotangents = cotangents | {"params": jnp.zeros_like(factor)}
    for name in ("points", "queries"):
        if name in cotangents:
            to_mapped = cotangents[name][:, : len(factor)]
            cotangents[name] = matmul(to_mapped, factor)
            cotangents["params"] += matmul(to_mapped.T, getattr(problem, name) - centre)
    return cotangents


def _operands(problem: Problem) -> dict[str, Array]:
    """Returns a problem's arrays, in the order in which csrc/ffi.cc reads them."""
    if isinstance(problem, DistanceProblem):
        return {
            "queries": problem.distances,
            "left_out": problem.left_out,
            "weights": problem.weights,
            "slots": problem.blocks.slots,
            "block_classes": problem.blocks.groups,
        }

    index = problem.index
    if index is None:
        raise ValueError("The kernel needs the problem's index, which `solve.py` builds.")
    operands = {
        "queries": problem.queries,
        "left_out": problem.left_out,
        "points": problem.points,
        "params": problem.params,
        "weights": problem.weights,
        "slots": index.slots,
        "block_classes": problem.blocks.groups,
        "panels": index.panels,
        "boxes": jnp.zeros(0, problem.budget.dtype) if index.boxes is None else index.boxes,
    }
    if problem.form is not forms.MAPPED:
        return operands
    centre, mapped_points = _mapped_parts(problem)
    queries = _map_rows(problem.queries, centre, problem.params)
    unit_scales = jnp.ones((1, queries.shape[1]), queries.dtype)
    return operands | {"queries": queries, "points": mapped_points, "params": unit_scales}


def _mapped_parts(problem: PointProblem) -> tuple[Array, Array]:
    """Returns the centre and the mapped points, from the index of a mapped form."""
    index = problem.index
    if index is None or index.centre is None or index.mapped is None:
        raise ValueError("The problem's index was not built for a mapped form.")
    return index.centre, index.mapped


def _map_rows(
    rows: Float[Array, "rows features"],
    centre: Float[Array, " features"],
    factor: Float[Array, "outputs features"],
) -> Float[Array, "rows 2*outputs"]:
    shape = jax.ShapeDtypeStruct((len(rows), 2 * len(factor)), rows.dtype)
    return _call("map_rows", (rows, centre, factor.T), [shape])[0]


def _call_on(
    problem: Problem,
    operation: str,
    operands: Sequence[Array],
    results: list[jax.ShapeDtypeStruct],
    listing: Listing,
) -> Sequence[Array]:
    form = _FORM_NUMBERS[problem.form] if isinstance(problem, PointProblem) else _GIVEN_DISTANCES
    return _call(operation, operands, results, form, problem.blocks.num_classes, listing)


def _call(
    operation: str,
    operands: Sequence[Array],
    results: list[jax.ShapeDtypeStruct],
    form: int = _GIVEN_DISTANCES,
    num_classes: int = 0,
    listing: Listing = _NO_LISTS,
) -> Sequence[Array]:
    """Runs one operation, which reads only the options that it needs."""
    call = jax.ffi.ffi_call(library.TARGET, results, vmap_method="sequential")
    return call(
        *operands,
        operation=operation,
        form=np.int64(form),
        num_classes=np.int64(num_classes),
        weightless=np.bool_(listing.weightless),
        ranked=np.bool_(listing.ranked),
        sorted=np.bool_(listing.sorted),
    )
