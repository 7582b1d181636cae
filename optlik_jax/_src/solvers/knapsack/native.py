"""Calls the compiled CPU kernel in csrc/, which never writes the distances to memory."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core.backend import CPU
from optlik_jax._src.core.blocks import BLOCK, Blocks, one_group
from optlik_jax._src.core.numerics import from_bits, matmul, to_bits
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form
from optlik_jax._src.solvers.distances.pairwise import central_point
from optlik_jax._src.solvers.knapsack import library, search, sort
from optlik_jax._src.solvers.knapsack.problem import (
    Cut,
    Index,
    Problem,
    Queries,
    Solution,
    solution_shapes,
)
from optlik_jax._src.solvers.knapsack.shortlist import Shortlist, absent

# In the order of `Form` in csrc/kernel.h.
_FORMS = (None, forms.L1, forms.L2, forms.LINF, forms.HAMMING, forms.CAPPED, forms.MAPPED)
# A tree prunes little beyond this many features, and saves little below this many rows.
_TREE_FEATURES, _TREE_ROWS = 24, 2048
# The rows that each device offers the others, for each query and group.
_EXCHANGED_ROWS = 256


def index_shapes(form: Form, points: Array, params: Array, blocks: Blocks, tree: bool) -> Index:
    """The shapes of an index. It has a tree if one is worth building, and may help."""
    (rows, features), count, mapped = points.shape, len(blocks.groups), form is forms.MAPPED
    width = 2 * len(params) if mapped else features
    tree &= features <= _TREE_FEATURES and rows >= _TREE_ROWS
    tree &= form not in (forms.MAPPED, forms.HAMMING)
    shapes = (
        (count, width, BLOCK),
        (count * tree, 4, width),
        (features * mapped,),
        (rows * mapped, width),
    )
    floats: Any = [jax.ShapeDtypeStruct(shape, points.dtype) for shape in shapes]
    return Index(jax.ShapeDtypeStruct(blocks.slots.shape, np.int32), *floats)  # type: ignore[arg-type]


def build_index(
    form: Form, points: Array, params: Array, weights: Array, blocks: Blocks, tree: bool
) -> Index:
    """Arranges the points. Scales only guide the tree, so the index stays exact for any others."""
    shapes: Any = index_shapes(form, points, params, blocks, tree)
    centre, mapped = (jnp.zeros(s.shape, s.dtype) for s in (shapes.centre, shapes.mapped))
    if form is forms.MAPPED:
        centre = central_point(points, weights > 0)
        points = mapped = _map_rows(points, centre, params)
    operands = points, params, blocks.slots, blocks.groups
    slots, panels, boxes = _call("build_index", shapes[:3], operands, blocks.num_groups)
    return Index(slots, panels, boxes, centre, mapped)


def solve(problem: Problem, list_length: int) -> Solution:
    """Solves on this device, and with the others if the rows are split."""
    return (
        _solve_across_shards(problem, list_length)
        if problem.blocks.axis
        else _solve(problem, list_length)
    )


def pull_back(problem: Problem, solution: Solution, to_cut: Cut, names: list[str]) -> list[Array]:
    """The cotangents of the problem's named variables."""
    index, points, params = problem.index, problem.points, problem.params
    assert index is not None and points is not None and params is not None
    operands, mapped = _operands(problem), problem.form is forms.MAPPED
    like: Any = {
        "points": operands[-1],
        "x": operands[0],
        "params": operands[1],
        "weights": operands[2],
    }
    needed = {*names, "points", "x"} if mapped and "params" in names else names
    shapes = [
        jax.ShapeDtypeStruct(a.shape if n in needed else (0,), a.dtype) for n, a in like.items()
    ]
    operands += [*jax.tree.leaves(solution), *to_cut]
    found = _call("pull_back", shapes, operands, _FORMS.index(problem.form), problem)
    cotangents = dict(zip(like, found, strict=True))
    if index.centre is not None:
        given = {"points": points, "x": problem.queries.x}
        to_mapped = {n: cotangents[n][:, : len(params)] for n in given if n in needed}
        cotangents |= {name: matmul(part, params) for name, part in to_mapped.items()}
        cotangents["params"] = sum(
            matmul(c.T, given[n] - index.centre) for n, c in to_mapped.items()
        )
    return [cotangents[name] for name in names]


def _solve(problem: Problem, list_length: int) -> Solution:
    shapes, structure = jax.tree.flatten(solution_shapes(problem, list_length))
    operands = [*_operands(problem), problem.queries.budget]
    found = _call("solve", shapes, operands, _FORMS.index(problem.form), problem)
    return jax.tree.unflatten(structure, found)


def _solve_across_shards(problem: Problem, list_length: int) -> Solution:
    """What moves in the whole group would also move if this device's rows had all the budget."""
    assert problem.weights is not None
    alone = _solve(problem, _EXCHANGED_ROWS)
    keys, threshold = to_bits(alone.distances), to_bits(alone.cut.threshold)
    floor = jnp.where(
        jnp.isinf(alone.cut.threshold) & (alone.tied == 0), absent(keys), threshold + 1
    )
    stranded = jnp.isinf(alone.cut.threshold) & (alone.tied > 0)
    unusable = (alone.counts > _EXCHANGED_ROWS) | jnp.isnan(alone.cut.cost) | stranded
    weights = jnp.where(alone.rows < 0, 0, problem.weights[alone.rows])
    own = Shortlist(keys, alone.rows, weights, jnp.where(unusable, 0, floor))

    keys, weights, floor = sort.exchange(own, problem.blocks.axis)
    length, budget = keys.shape[-1], problem.queries.budget.reshape(-1, 1)
    nobody = jnp.full(len(budget), -1, jnp.int32)
    joined = Queries(
        from_bits(keys).reshape(-1, length), nobody, budget, weights.reshape(-1, length)
    )
    whole = _solve(Problem(joined, None, one_group(length), problem.solver), list_length=1)
    cut, tied = jax.tree.map(lambda a: a.reshape(floor.shape), (whole.cut, whole.tied))
    solution, certified = sort.certify(own, floor, cut, tied, list_length)
    # These lists are in no order, so all that this device found has to fit.
    solution = solution._replace(counts=jnp.maximum(solution.counts, alone.counts))
    return sort.with_fallback(solution, certified, problem, lambda p: search.solve(p, 0, CPU)[:2])


def _operands(problem: Problem) -> list[Any]:
    """In the order of `read_problem` in csrc/ffi.cc."""
    x, left_out, _, own_weights = problem.queries
    weights = problem.weights if own_weights is None else own_weights
    index, scales, nothing = problem.index, problem.params, jnp.zeros(0, x.dtype)
    if problem.form is None:
        index, scales = Index(problem.blocks.slots, *[nothing] * 4), nothing
    assert index is not None and scales is not None
    if problem.form is forms.MAPPED:
        x = _map_rows(x, index.centre, scales)
        scales = jnp.ones((1, x.shape[1]), x.dtype)
    points = index.mapped if problem.form in (None, forms.MAPPED) else problem.points
    boxes = nothing if index.boxes is None else index.boxes
    return [x, scales, weights, left_out, *index[:2], boxes, problem.blocks.groups, points]


def _map_rows(rows: Array, centre: Any, factor: Array) -> Array:
    shape = jax.ShapeDtypeStruct((len(rows), 2 * len(factor)), rows.dtype)
    return _call("map_rows", [shape], (rows, centre, factor.T))[0]


def _call(
    name: str, shapes: Any, operands: Any, option: int = 0, problem: Problem | None = None
) -> Any:
    weightless, ranked = (problem.weightless, problem.ranked) if problem else (False, False)
    call = jax.ffi.ffi_call(library.TARGET, list(shapes), vmap_method="sequential")
    flags = {"weightless": np.bool_(weightless), "ranked": np.bool_(ranked)}
    return call(*operands, operation=name, option=np.int64(option), **flags)
