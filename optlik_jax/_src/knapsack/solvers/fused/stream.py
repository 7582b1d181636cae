"""One pass over some rows, in which each lane keeps its few nearest, in order, in registers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas as pl
from jaxtyping import Float, Int

from optlik_jax._src.knapsack.problem import NO_ROW
from optlik_jax._src.knapsack.solvers.fused.program import Program, Scalar, where

# The distance of a place that holds no row, and that of a row whose own is infinite. Both are
# finite, so that a weight of 0 times them is 0.
EMPTY = np.finfo(np.float32).max
UNREACHABLE = np.nextafter(EMPTY, np.float32(0))
# Below every distance, and after every row.
BEFORE_ALL = np.float32(-1)
LAST_ROW = np.iinfo(np.int32).max
# Sums are taken in two levels, of which the first has this many rows, to keep float32's accuracy.
_SERIAL_ROWS = 512


class Entry(NamedTuple):
    """A row as each lane sees it. Its number is kept only if there are lists to write."""

    distance: Float[Array, " lanes"]
    weight: Float[Array, "*lanes"]
    row: Int[Array, "*lanes"] | None


class Source(NamedTuple):
    """Rows to stream.

    Attributes:
        length: how many there are.
        read: gives `unrolled_rows` entries from a position on. Those past the end are `EMPTY`.
        is_in_order: whether the rows' numbers increase, so that arrival breaks ties as they do.
    """

    length: Int[Array, ""]
    read: Callable[[Scalar], list[Entry]]
    is_in_order: bool


class Sums(NamedTuple):
    """The weight and the cost of the rows below a pivot, and the weight of those at it."""

    weight: Float[Array, " lanes"]
    cost: Float[Array, " lanes"]
    tied: Float[Array, " lanes"]


class Seen(NamedTuple):
    """What a pass has seen.

    Attributes:
        sums: see `Sums`. The cost is NaN if a distance is.
        highest_below: the greatest distance below the pivot.
        nearest: the first rows after the pivot, by distance and then by number.
    """

    sums: Sums
    highest_below: Float[Array, " lanes"]
    nearest: list[Entry]


def no_entry(program: Program, has_rows: bool) -> Entry:
    """Returns an unused place."""
    row = program.full(NO_ROW, jnp.int32) if has_rows else None
    return Entry(program.full(EMPTY), program.full(0), row)


def stream(
    program: Program,
    source: Source,
    pivot: Float[Array, " lanes"],
    pivot_row: Int[Array, " lanes"] | None,
) -> Seen:
    """Adds up the rows as far as a pivot, and keeps the nearest of those after it.

    Rows at the pivot whose number is above `pivot_row` are kept too, so that successive passes can
    list any number of ties.
    """
    step_rows = program.plan.unrolled_rows
    zeros = program.full(0)

    def see(seen: Seen, entry: Entry) -> Seen:
        distance, weight, row = entry
        is_not_below = distance >= pivot  # This fails for NaN, which so reaches the cost.
        below = where(is_not_below, zeros, distance)
        sums = Sums(
            weight=seen.sums.weight + where(is_not_below, zeros, weight),
            cost=seen.sums.cost + weight * below,
            tied=seen.sums.tied + where(distance == pivot, weight, zeros),
        )
        is_after = distance > pivot
        if row is not None and pivot_row is not None:
            is_after |= is_not_below & (row > pivot_row)
        entry = entry._replace(distance=where(is_after, distance, EMPTY))
        nearest = _inserted(seen.nearest, entry, source.is_in_order)
        return Seen(sums, jnp.maximum(seen.highest_below, below), nearest)

    def add_run(run: Scalar, before: Seen) -> Seen:
        first = run * _SERIAL_ROWS
        length = jnp.minimum(source.length - first, _SERIAL_ROWS)

        def add_step(step: Scalar, seen: Seen) -> Seen:
            for entry in source.read(first + step * step_rows):
                seen = see(seen, entry)
            return seen

        start = before._replace(sums=Sums(zeros, zeros, zeros))
        after = lax.fori_loop(0, pl.cdiv(length, step_rows), add_step, start)
        return after._replace(sums=Sums(*map(jnp.add, before.sums, after.sums)))

    nearest = [no_entry(program, pivot_row is not None)] * program.plan.depth
    start = Seen(Sums(zeros, zeros, zeros), zeros, nearest)
    return lax.fori_loop(0, pl.cdiv(source.length, _SERIAL_ROWS), add_run, start)


def _inserted(nearest: list[Entry], new: Entry, is_in_order: bool) -> list[Entry]:
    """Puts an entry in its place in a sorted list, and drops the last. No lane takes a branch."""
    # A place that the new entry precedes takes it, or else the entry that it has pushed along.
    result = []
    incoming = new
    for old in nearest:
        precedes = new.distance < old.distance
        if not is_in_order and new.row is not None and old.row is not None:
            precedes |= (new.distance == old.distance) & (new.row < old.row)
        result.append(where(precedes, incoming, old))
        incoming = where(precedes, old, new)
    return result
