"""The two kernels: one shortlists the pieces of long classes, and one solves every class.

A program that solves has one class and some queries. If it streamed a long class itself, most of
the device would be idle. So such a class is first dealt into pieces, each with a program that keeps
its nearest rows. The farthest of those is a floor under the rows that the piece dropped. If the
threshold of all the kept rows lies below every floor, it is the class's. If not, the program
streams the class after all. Neither way returns to the host.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.grouping.blocks import BLOCK_SIZE
from optlik_jax._src.knapsack.problem import NO_ROW, Listing, Problem
from optlik_jax._src.knapsack.solvers.fused.distances import Distances
from optlik_jax._src.knapsack.solvers.fused.plan import Plan
from optlik_jax._src.knapsack.solvers.fused.program import (
    Program,
    Ref,
    Scalar,
    in_any_lane,
    launch,
    where,
)
from optlik_jax._src.knapsack.solvers.fused.stream import (
    BEFORE_ALL,
    EMPTY,
    LAST_ROW,
    UNREACHABLE,
    Entry,
    Source,
    stream,
)
from optlik_jax._src.knapsack.solvers.fused.threshold import LaneCut, find_cut


class Layout(NamedTuple):
    """Where each class's rows and pieces lie.

    Attributes:
        rows: the rows of every class, in increasing order, with gaps between the classes.
        starts: each class's first position among those.
        sizes: its number of rows.
        piece_bounds: its first piece, and then the number of pieces. A short class has none.
        piece_classes: the class of each piece, or None if no class can be long.
    """

    rows: Ref
    starts: Ref
    sizes: Ref
    piece_bounds: Ref
    piece_classes: Ref | None


class _Inputs(NamedTuple):
    """A part of a problem, with the queries on the last axis of each array that has them."""

    layout: Layout
    distances: Distances
    weights: Ref
    left_out: Ref | None
    budget: Ref


class _Shortlists(NamedTuple):
    """Each piece's nearest rows as `[pieces * depth, queries]`, and its floor."""

    entries: Entry
    floors: Ref


class Outputs(NamedTuple):
    """The results, with the classes first and the queries last.

    Attributes:
        cut: see `LaneCut`.
        lists: the distances and the numbers of the nearest rows in order, if they were asked for.
        passes: those over a shortlist and those over all of a class's rows, if they are counted.
    """

    cut: LaneCut
    lists: tuple[Ref, Ref] | None
    passes: tuple[Ref, Ref] | None


def layout_of(problem: Problem, plan: Plan) -> Layout:
    """Finds the classes in the problem's blocks, with no sort."""
    blocks = problem.blocks
    bounds = blocks.filled_bounds()
    # Only the last block of a class has padding.
    padding = (blocks.slots[jnp.maximum(bounds[1:] - 1, 0)] < 0).sum(1, dtype=jnp.int32)
    sizes = jnp.maximum(BLOCK_SIZE * jnp.diff(bounds) - padding, 0)

    max_pieces = plan.max_pieces(problem.num_rows)
    num_pieces = jnp.where(sizes > plan.long_rows, (sizes - 1) // plan.piece_rows + 1, 0)
    piece_bounds = jnp.minimum(jnp.pad(jnp.cumsum(num_pieces, dtype=jnp.int32), (1, 0)), max_pieces)
    piece_classes = None
    if max_pieces:
        pieces = jnp.arange(max_pieces, dtype=jnp.int32)
        piece_classes = jnp.searchsorted(
            piece_bounds[1:-1], pieces, "right", method="scan_unrolled"
        )
    # A kernel's loads are not checked, so even damaged blocks must name rows that exist.
    rows = jnp.clip(blocks.rows.ravel(), 0, problem.num_rows - 1)
    return Layout(rows, BLOCK_SIZE * bounds[:-1], sizes, piece_bounds, piece_classes)


def run(
    part: Problem,
    layout: Layout,
    distances: Distances,
    listing: Listing,
    plan: Plan,
    counts_passes: bool,
) -> Outputs:
    """Solves a part of a problem whose queries fill a whole number of programs."""
    num_queries, num_classes = part.budget.shape
    num_pages = ceil_div(listing.length, plan.depth)
    left_out = part.left_out if part.leaves_out else None
    inputs = _Inputs(layout, distances, part.weights.T, left_out, part.budget.T)

    def by_query(*shape: int, dtype: type = jnp.float32) -> Ref:
        return jax.ShapeDtypeStruct((*shape, num_queries), dtype)

    shortlists = None
    if layout.piece_classes is not None:
        num_pieces = len(layout.piece_classes)
        kept = by_query(num_pieces * plan.depth)
        rows = by_query(num_pieces * plan.depth, dtype=jnp.int32) if num_pages else None
        shapes = _Shortlists(Entry(kept, kept, rows), floors=by_query(num_pieces))
        kernel = functools.partial(_shortlist_piece, listing)
        shortlists = launch("shortlist", kernel, plan, num_pieces, inputs, shapes)

    places = (num_classes, num_pages * plan.depth)
    counts = by_query(num_classes, dtype=jnp.int32)
    outputs = Outputs(
        cut=LaneCut(*[by_query(num_classes)] * 4),
        lists=(by_query(*places), by_query(*places, dtype=jnp.int32)) if num_pages else None,
        passes=(counts, counts) if counts_passes else None,
    )
    kernel = functools.partial(_solve_class, listing)
    return launch("solve", kernel, plan, num_classes, (inputs, shortlists), outputs)


def _shortlist_piece(listing: Listing, program: Program, inputs: _Inputs, out: _Shortlists) -> None:
    """Keeps the nearest rows of one piece."""
    layout = inputs.layout
    piece = program.task
    label = layout.piece_classes[piece]  # type: ignore[index]
    first_piece = layout.piece_bounds[label]
    num_pieces = layout.piece_bounds[label + 1] - first_piece

    def shortlist() -> None:
        # The pieces take the rows in turn, so that neighbours in a sorted table lie in many.
        source = _rows_of(program, inputs, listing, label, piece - first_piece, num_pieces)
        pivot_row = program.full(LAST_ROW, jnp.int32) if listing.length else None
        seen = stream(program, source, program.full(BEFORE_ALL), pivot_row)
        for place, entry in enumerate(seen.nearest):
            _store(program, out.entries, piece * program.plan.depth + place, value=entry)
        # An undefined distance was not kept, but has to spoil the answer.
        is_defined = seen.sums.cost == seen.sums.cost
        floor = where(is_defined, seen.nearest[-1].distance, BEFORE_ALL)
        program.store(out.floors, piece, value=floor)

    lax.cond(piece - first_piece < num_pieces, shortlist, lambda: None)  # Spare pieces do nothing.


def _solve_class(
    listing: Listing, program: Program, inputs: tuple[_Inputs, _Shortlists | None], out: Outputs
) -> None:
    """Finds the cuts of one class, from its shortlists if it has any and they are enough."""
    problem, shortlists = inputs
    label = program.task
    depth = program.plan.depth
    budget = program.load(problem.budget, label)

    def write_page(page: Scalar, entries: list[Entry]) -> None:
        for place, (distance, _, row) in enumerate(entries):
            _store(program, out.lists, label, page * depth + place, value=(distance, row))

    def count(kind: int, passes: Scalar) -> None:
        if out.passes is not None:
            program.store(out.passes[kind], label, value=program.full(passes, jnp.int32))

    def solve(source: Source, kind: int) -> LaneCut:
        cut, passes = find_cut(program, source, budget, ceil_div(listing.length, depth), write_page)
        _store(program, out.cut, label, value=cut)
        count(kind, passes)
        return cut

    def from_rows() -> None:
        solve(_rows_of(program, problem, listing, label, 0, 1), kind=1)

    count(0, 0)
    count(1, 0)
    if shortlists is None:
        return from_rows()
    first_piece = problem.layout.piece_bounds[label]
    end_piece = problem.layout.piece_bounds[label + 1]

    def shortlists_fail() -> Bool[Array, ""]:
        def lower(piece: Scalar, floor: Array) -> Array:
            return jnp.minimum(floor, program.load(shortlists.floors, piece))

        cut = solve(
            _kept_rows(program, shortlists.entries, first_piece * depth, end_piece * depth), 0
        )
        floor = lax.fori_loop(first_piece, end_piece, lower, program.full(EMPTY))
        # More rows at the threshold would change its lists, but not its value.
        is_doubtful = cut.threshold >= floor if listing.length else cut.threshold > floor
        return in_any_lane(is_doubtful & (floor < EMPTY) & (budget >= 0))

    needs_rows = lax.cond(first_piece < end_piece, shortlists_fail, lambda: jnp.bool_(True))
    lax.cond(needs_rows, from_rows, lambda: None)


def _rows_of(
    program: Program,
    inputs: _Inputs,
    listing: Listing,
    label: Int[Array, ""],
    first: Scalar,
    stride: Scalar,
) -> Source:
    """Returns every `stride`th row of a class, from the `first` on."""
    layout = inputs.layout
    start = layout.starts[label] + first
    length = lax.div(layout.sizes[label] - first + stride - 1, jnp.int32(stride))
    left_out = None if inputs.left_out is None else program.load(inputs.left_out)

    def as_entry(distance: Array, row: Array, is_real: Array) -> Entry:
        has_shared_weights = len(inputs.weights.shape) == 1
        weight = inputs.weights[row] if has_shared_weights else program.load(inputs.weights, row)
        distance = where(distance > UNREACHABLE, UNREACHABLE, distance)
        is_present = weight > 0
        if listing.weightless:
            is_present |= distance < UNREACHABLE
        is_present &= is_real
        if left_out is not None:
            is_present &= left_out != row
        return Entry(
            where(is_present, distance, EMPTY),
            where(is_present, weight, 0),
            row if listing.length else None,
        )

    def read(position: Scalar) -> list[Entry]:
        ranks = [position + offset for offset in range(program.plan.unrolled_rows)]
        rows = [layout.rows[start + stride * jnp.minimum(rank, length - 1)] for rank in ranks]
        distances = inputs.distances.measure(program, rows)
        return list(map(as_entry, distances, rows, (rank < length for rank in ranks)))

    return Source(length, read, is_in_order=True)


def _kept_rows(program: Program, kept: Entry, start: Int[Array, ""], end: Int[Array, ""]) -> Source:
    """Returns the entries of some pieces' shortlists."""

    def entry_at(place: Scalar) -> Entry:
        entry = jax.tree.map(lambda ref: program.load(ref, jnp.minimum(place, end - 1)), kept)
        row = None if entry.row is None else where(place < end, entry.row, NO_ROW)
        distance = where(place < end, entry.distance, EMPTY)
        return Entry(distance, where(place < end, entry.weight, 0), row)

    def read(position: Scalar) -> list[Entry]:
        return [entry_at(start + position + i) for i in range(program.plan.unrolled_rows)]

    return Source(end - start, read, is_in_order=False)


def _store(program: Program, refs: Ref, *index: Scalar, value: tuple) -> None:
    """Stores each field of a tuple that has an output."""
    for ref, field in zip(refs, value, strict=True):
        if ref is not None:
            program.store(ref, *index, value=field)
