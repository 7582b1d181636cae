"""The door between what users hold and what methods see.

Names, frames and large offsets stop here. Samples with a large offset are measured from their
origin, and so are their queries, unless the metric depends on where the rows lie.
"""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from optlik_jax._src.arguments.checks import to_device
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import AnyArray, Rows, array_module
from optlik_jax._src.data import copies, queries
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.data.recentring import centred_points, split_into_parts, sum_of_parts
from optlik_jax._src.data.samples import Samples, exact_points
from optlik_jax._src.grouping.blocks import one_class
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import (
    MethodT,
    columns_of,
    metric_of,
    sees_offsets,
    takes_missing,
)
from optlik_jax._src.metrics.angular import Projected
from optlik_jax._src.metrics.columns import Columns
from optlik_jax._src.metrics.norms import Hamming


class EmptyRows:
    """Notes the rows that have no value at all, so that a call of many batches warns only once."""

    def __init__(self) -> None:
        self._num_seen = 0
        self._num_empty = 0
        self._first_empty = 0

    def note(self, is_empty: Bool[np.ndarray, "*batch"] | np.bool_) -> None:
        """Takes the rows that follow those that it has seen."""
        if not self._num_empty and is_empty.any():
            self._first_empty = self._num_seen + int(is_empty.argmax())
        self._num_empty += int(is_empty.sum())
        self._num_seen += is_empty.size

    def warn(self, name: str) -> None:
        """Warns if any row was empty."""
        if self._num_empty:
            warnings.warn(
                f"Row {self._first_empty} of {name} is empty in every column that the model uses, "
                f"and so are {self._num_empty} in all. Nothing is known of such a row, so it gets "
                "the classes' frequencies. A spreadsheet often leaves some at the end of a file.",
                stacklevel=5,
            )


def encode_queries(
    method: Method, samples: Samples, x: Rows, name: str, empty_rows: EmptyRows | None = None
) -> AnyArray:
    """Converts queries to numbers, and fills in the missing values that the method cannot take.

    It warns of empty rows, unless the caller collects them in `empty_rows`.
    """
    numbers = queries.encode(samples, x, name)
    filled = numbers if samples.schema is None else samples.schema.filled(numbers)
    if filled is not numbers and isinstance(metric_of(method), Projected):
        # An embedding that is mostly filled in lies near the centre, in a direction that is noise
        # but would be taken as evidence. It stays missing, and so gets no posterior.
        is_mostly_missing = 2 * (numbers != numbers).sum(-1, keepdims=True) > numbers.shape[-1]
        return _blanked(is_mostly_missing, filled)

    may_hold_nan = numbers.dtype.kind not in "iub"
    if not may_hold_nan or (filled is numbers and not takes_missing(method)):
        return filled
    is_empty = _is_empty(numbers, samples)
    if isinstance(is_empty, np.ndarray | np.bool_):
        noted = empty_rows or EmptyRows()
        noted.note(is_empty)
        if empty_rows is None:
            noted.warn(name)
        if not is_empty.any():
            return filled
    return _blanked(
        is_empty.reshape(*is_empty.shape, 1) if samples.points.ndim == 2 else is_empty, filled
    )


def takes_empty_rows(method: Method, samples: Samples) -> bool:
    """Returns whether a row that is all NaN is one of which nothing is known, and no error."""
    has_fills = samples.schema is not None and samples.schema.has_fills
    return takes_missing(method) or (has_fills and not isinstance(metric_of(method), Projected))


def read_queries(
    method: Method, samples: Samples, x: Rows, name: str = "x", empty_rows: EmptyRows | None = None
) -> Float[AnyArray, "*batch features"]:
    """Converts queries for a method, or raises an error if rounding would give a wrong answer."""
    exact = encode_queries(method, samples, x, name, empty_rows)
    require_precision(method, samples)
    if isinstance(metric_of(method), Hamming):
        queries.require_equality_survives(samples, exact)
    return queries.round_queries(samples, exact, from_origin=not sees_offsets(method))


def read_own_samples(method: Method, samples: Samples) -> Float[np.ndarray, "rows features"]:
    """Converts concrete samples as if they were queries, on the host."""
    from_origin = not sees_offsets(method)
    return np.asarray(queries.round_queries(samples, exact_points(samples), from_origin))


def require_other_rows(
    method: Method,
    samples: Samples,
    x: Float[np.ndarray, "rows features"],
    labels: Int[np.ndarray, " rows"],
    name: str,
) -> None:
    """Raises an error if rows that are to evaluate a model are its own samples."""
    copies.require_new_rows(x, labels, samples, functools.partial(read_own_samples, method), name)


def require_precision(method: Method, samples: Samples) -> None:
    """Raises an error if the samples need an origin, and the method cannot use one."""
    if samples.recentring is not None and sees_offsets(method):
        queries.require_offsets_fit(samples)


def to_arrays(method: MethodT, samples: Samples, dtype: DTypeLike) -> tuple[MethodT, SampleArrays]:
    """Returns the samples as plain arrays, and the method as it applies to those."""
    points = jnp.asarray(samples.points, dtype)
    num_rows = len(points)
    if samples.recentring is not None and not sees_offsets(method):
        points = centred_points(points, samples.recentring)
        method = _measured_from(samples.recentring.origin, method)
    return method, SampleArrays(
        points=points.reshape(num_rows, -1),
        labels=jnp.zeros(num_rows, jnp.int32) if samples.labels is None else samples.labels,
        weights=jnp.asarray(samples.weights, dtype),
        blocks=one_class(num_rows) if samples.blocks is None else samples.blocks,
    )


def measured_from_zero(columns: Columns, samples: Samples) -> Columns:
    """Takes columns that were fitted to the samples less their origin, and adds that back."""
    if samples.recentring is None:
        return columns
    centre = sum_of_parts(columns.centre).plus(sum_of_parts(samples.recentring.origin))
    return replace(columns, centre=to_device(split_into_parts(centre, columns.centre.dtype)))


@with_standard_promotion
def _is_empty(numbers: AnyArray, samples: Samples) -> Bool[AnyArray, "*batch"] | np.bool_:
    rows = numbers if samples.points.ndim == 2 else numbers[..., None]
    is_used = True if samples.schema is None else samples.schema.is_used
    return (rows != rows).all(-1, where=is_used)


@with_standard_promotion
def _blanked(is_blank: AnyArray | np.bool_, rows: AnyArray) -> AnyArray:
    return array_module(rows).where(is_blank, np.nan, rows)


def _measured_from(origin: Float[AnyArray, " parts *features"], method: MethodT) -> MethodT:
    """Moves the centre of a table's metric along with the rows. No other metric has a position."""
    metric = metric_of(method)
    columns = columns_of(method)
    if metric is None or columns is None:
        return method
    # Both are in parts, so their large parts cancel before anything is rounded.
    columns = replace(columns, centre=columns.centre - origin.reshape(len(origin), -1))
    return replace(method, metric=replace(metric, columns=columns))
