"""Finds each lane's threshold, by passes around a pivot that moves towards it.

A pass gives the cost of the rows up to its pivot, and the next few rows in order. The greedy rule
continues along those. If the budget runs out among them, the cut is exact, since no nearer row was
dropped. The first pivot lies before every row, so one pass is enough while few rows move.

Otherwise the pass narrows a bracket. While there are lists to write, the next pivot is the last row
that was kept, so each pass adds a page to the lists. After that it is a guess.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from optlik_jax._src.knapsack.solvers.fused.program import Program, Scalar, in_any_lane, where
from optlik_jax._src.knapsack.solvers.fused.stream import (
    BEFORE_ALL,
    EMPTY,
    LAST_ROW,
    UNREACHABLE,
    Entry,
    Seen,
    Source,
    no_entry,
    stream,
)

# After this many guesses, every other pivot halves the bracket's 31 bits, which bounds the passes.
_FREE_GUESSES = 10
_MAX_GUESSES = _FREE_GUESSES + 2 * 32 + 2


class LaneCut(NamedTuple):
    """A `Cut` with its tied weight. A threshold of `UNREACHABLE` or more stands for infinity."""

    threshold: Float[Array, " lanes"]
    weight: Float[Array, " lanes"]
    cost: Float[Array, " lanes"]
    tied: Float[Array, " lanes"]


class _Point(NamedTuple):
    """A distance, and about what it costs to move the rows up to it."""

    distance: Float[Array, " lanes"]
    cost: Float[Array, " lanes"]


class _Search(NamedTuple):
    """What one pass hands to the next.

    Attributes:
        cut: the answer, in the lanes that have one.
        is_open: 1 in the lanes that need another pass. Mosaic cannot carry booleans.
        low: the threshold is at least this distance.
        high: and at most this one.
        latest: the point that the last pass found.
        window: the cost of the rows that a pass keeps.
        pivot: where the next pass starts to keep rows.
        pivot_row: see `stream`.
        passes: how many there have been.
    """

    cut: LaneCut
    is_open: Float[Array, " lanes"]
    low: Float[Array, " lanes"]
    high: Float[Array, " lanes"]
    latest: _Point
    window: Float[Array, " lanes"]
    pivot: Float[Array, " lanes"]
    pivot_row: Int[Array, " lanes"] | None
    passes: Int[Array, ""]


def find_cut(
    program: Program,
    source: Source,
    budget: Float[Array, " lanes"],
    num_pages: int,
    write_page: Callable[[Scalar, list[Entry]], None],
) -> tuple[LaneCut, Int[Array, ""]]:
    """Returns the cut of each lane that has a budget, and the number of passes.

    It writes every page of the lists. They hold the nearest rows in order, as far as they reach.
    """
    has_lists = num_pages > 0

    def take_pass(search: _Search) -> _Search:
        seen = stream(program, source, search.pivot, search.pivot_row)
        if has_lists:
            lax.cond(
                search.passes < num_pages,
                lambda: write_page(search.passes, seen.nearest),
                lambda: None,
            )
        return _after_pass(search, seen, budget, num_pages)

    def is_unfinished(search: _Search) -> Bool[Array, ""]:
        return in_any_lane(search.is_open > 0) & (search.passes < num_pages + _MAX_GUESSES)

    zeros = program.full(0)
    start = _Search(
        cut=LaneCut(program.full(EMPTY), zeros, zeros, zeros),
        is_open=where(budget >= 0, program.full(1), zeros),
        low=zeros,
        high=program.full(EMPTY),
        latest=_Point(zeros, zeros),
        window=zeros,
        pivot=program.full(BEFORE_ALL),
        pivot_row=program.full(LAST_ROW, jnp.int32) if has_lists else None,
        passes=jnp.int32(0),
    )
    end = lax.while_loop(is_unfinished, take_pass, start)
    if has_lists:
        blank = [no_entry(program, has_rows=True)] * program.plan.depth
        lax.fori_loop(end.passes, num_pages, lambda page, _: write_page(page, blank), None)
    return end.cut, end.passes


def _after_pass(
    search: _Search, seen: Seen, budget: Float[Array, " lanes"], num_pages: int
) -> _Search:
    """Records the cuts that a pass has found, and chooses the others' next pivots."""
    pivot = search.pivot
    last = seen.nearest[-1]
    cut, points = _continue_greedily(search, seen, budget)
    # Passes add in different orders. Where they disagree by rounding, the bracket decides.
    is_past = (seen.sums.cost > budget) & (pivot > search.low)
    is_short = (cut.threshold == EMPTY) & (last.distance < EMPTY)

    passes = search.passes + 1
    needs_more = is_past | is_short
    if num_pages:  # Lists need every row at the threshold, and derivatives their weight.
        may_hide_ties = (cut.threshold == last.distance) & (last.distance < UNREACHABLE)
        needs_more |= may_hide_ties & ((cut.threshold > pivot) | (passes < num_pages))
    is_open = search.is_open > 0
    needs_more &= is_open & (cut.cost == cut.cost)

    high = where(is_past, seen.highest_below, jnp.minimum(search.high, cut.threshold))
    low = jnp.minimum(where(is_past, search.low, last.distance), high)
    latest = where(is_past, _Point(high, seen.sums.cost), points[-1])
    earlier = where(passes > 1, search.latest, points[len(points) // 2])
    window = where(is_past, search.window, points[-1].cost - points[0].cost)
    next_pivot = _guess(low, high, earlier, latest, budget - window / 2, passes - num_pages)

    next_row = search.pivot_row
    if last.row is not None:
        next_pivot = where(passes < num_pages, last.distance, next_pivot)
        next_row = where(passes < num_pages, last.row, LAST_ROW)
    return _Search(
        cut=where(is_open, cut, search.cut),
        is_open=where(needs_more, search.is_open, 0),
        low=low,
        high=high,
        latest=latest,
        window=window,
        pivot=next_pivot,
        pivot_row=next_row,
        passes=passes,
    )


def _continue_greedily(
    search: _Search, seen: Seen, budget: Float[Array, " lanes"]
) -> tuple[LaneCut, list[_Point]]:
    """Applies the greedy rule from the pivot on. The threshold is `EMPTY` if the budget lasts."""
    pivot = search.pivot
    # Rows at the pivot are in its tied weight already, even if they were kept.
    steps = [(pivot, seen.sums.tied)]
    steps += [(distance, where(distance > pivot, w, 0)) for distance, w, _ in seen.nearest]

    threshold = where(pivot >= search.high, pivot, EMPTY)
    points = []
    spent = seen.sums.cost
    for distance, weight in steps:
        spent += weight * distance
        runs_out = (spent > budget) | ((distance == UNREACHABLE) & (weight > 0))
        threshold = where(runs_out, jnp.minimum(threshold, distance), threshold)
        points.append(_Point(distance, spent))

    cut = LaneCut(threshold, seen.sums.weight, seen.sums.cost, jnp.zeros_like(spent))
    for distance, weight in steps:
        moved = where(distance < threshold, weight, 0)
        tied = where(distance == threshold, weight, 0)
        cut = LaneCut(threshold, cut.weight + moved, cut.cost + moved * distance, cut.tied + tied)
    return cut, points


def _guess(
    low: Float[Array, " lanes"],
    high: Float[Array, " lanes"],
    earlier: _Point,
    latest: _Point,
    target: Float[Array, " lanes"],
    num_guesses: Int[Array, ""],
) -> Float[Array, " lanes"]:
    """Returns a pivot in the bracket, at which the cost should be near a target.

    The cost grows about as a power of the distance, so this is a secant in their logarithms.
    """
    power = jnp.log(earlier.distance / latest.distance) / jnp.log(earlier.cost / latest.cost)
    guess = latest.distance * jnp.exp(power * jnp.log(target / latest.cost))
    guess = where(guess > low, guess, low)  # NaN goes too.

    low_bits, high_bits = (lax.bitcast_convert_type(end, jnp.int32) for end in (low, high))
    halfway = lax.bitcast_convert_type(low_bits + ((high_bits - low_bits) >> 1), jnp.float32)
    must_halve = (num_guesses > _FREE_GUESSES) & (num_guesses % 2 == 0)
    return where((guess >= high) | must_halve, halfway, guess)
