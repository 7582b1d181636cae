"""Takes the cells of removed rows out of what a model has learned.

A level, a knot and a landmark each hold some row's very values. Where only a removed row had those,
a level is dropped, and a knot or a landmark moves to the nearest row that stays.
"""

import dataclasses
from itertools import compress

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.recentring import exact_difference
from optlik_jax._src.data.samples import Samples, exact_points, host_points
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import chosen_metric
from optlik_jax._src.metrics.angular import Projected
from optlik_jax._src.metrics.columns import Columns
from optlik_jax._src.metrics.embedding import rbf_kernel, squared_distances, unit_length
from optlik_jax._src.metrics.tabular import Tabular
from optlik_jax._src.tables.codes import RETIRED_CODE
from optlik_jax._src.tables.column import Column
from optlik_jax._src.tables.schema import Schema

# Keeps the kernel among the landmarks invertible, though two may now lie at one row.
_JITTER = 1e-5
_ROWS_AT_ONCE = 2**12


def schema_without(samples: Samples, is_kept: Bool[np.ndarray, " rows"]) -> Schema | None:
    """Returns the samples' schema with only the levels and the fills that kept rows have."""
    if samples.schema is None:
        return None

    def forget(column: Column, values: Float[np.ndarray, " rows"]) -> Column:
        if column.kind == "category":
            is_used = np.isin(column.codes, values[is_kept])
            levels = tuple(compress(column.levels, is_used))
            codes = tuple(compress(column.codes, is_used))
            return dataclasses.replace(column, levels=levels, codes=codes)
        if column.fill is None or samples.points.dtype.type(column.fill) not in values[~is_kept]:
            return column
        fill = _moved_to_kept(np.array([column.fill]), values, is_kept)
        return dataclasses.replace(column, fill=float(fill[0]))

    by_column = host_points(samples).reshape(len(is_kept), -1).T
    return Schema(tuple(map(forget, samples.schema.columns, by_column)))


def method_without(method: Method, samples: Samples, is_kept: Bool[np.ndarray, " rows"]) -> Method:
    """Returns a method whose metric holds no value that only removed rows had."""
    metric = jax.device_get(chosen_metric(method))
    if isinstance(metric, Tabular):
        metric = _tabular_without(metric, samples, is_kept)
    elif isinstance(metric, Projected) and metric.landmarks is not None:
        metric = _projected_without(metric, samples, is_kept)
    else:
        return method
    return replace(method, metric=jax.tree.map(checks.to_device, metric))


def _tabular_without(
    metric: Tabular, samples: Samples, is_kept: Bool[np.ndarray, " rows"]
) -> Tabular:
    # Measured from the centre before they are rounded, rows keep the digits of a large offset.
    centred = exact_difference(
        exact_points(samples).reshape(len(is_kept), -1), metric.columns.centre
    )
    columns = _columns_without(metric.columns, centred, is_kept)
    if metric.landmarks is None:
        return replace(metric, columns=columns)

    def coordinates(columns: Columns, rows: np.ndarray) -> np.ndarray:
        around_zero = replace(columns, centre=np.zeros_like(columns.centre))
        parts = np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1)
        return np.concatenate([around_zero.expand(part).smooth for part in parts]) * metric.widths

    # Each landmark is a row. Those of kept rows follow them under the new knots.
    owners = _nearest(np.asarray(metric.landmarks), coordinates(metric.columns, centred[is_kept]))
    landmarks = coordinates(columns, centred[is_kept][owners])
    return replace(metric, columns=columns, **_with_landmarks(metric, landmarks))


def _columns_without(
    columns: Columns, centred: Float[np.ndarray, "rows columns"], is_kept: Bool[np.ndarray, " rows"]
) -> Columns:
    knots, bounds, ranks = map(np.array, (columns.knots, columns.bounds, columns.ranks))
    for column in np.flatnonzero(~columns.is_category):
        knots[:, column] = _moved_to_kept(knots[:, column], centred[:, column], is_kept)
        bounds[:, column] = _moved_to_kept(bounds[:, column], centred[:, column], is_kept)
        # Knots that now coincide need one rank.
        _, groups = np.unique(knots[:, column], return_inverse=True)
        ranks[:, column] = (np.bincount(groups, ranks[:, column]) / np.bincount(groups))[groups]
    levels = tuple(
        (column, code if code in centred[is_kept, column] else RETIRED_CODE)
        for column, code in columns.levels
    )
    return replace(columns, knots=knots, bounds=bounds, ranks=ranks, levels=levels)


def _moved_to_kept(
    marks: Float[np.ndarray, " marks"],
    values: Float[np.ndarray, " rows"],
    is_kept: Bool[np.ndarray, " rows"],
) -> Float[np.ndarray, " marks"]:
    """Moves each mark to the nearest value of a kept row, or to 0 if those are all missing."""
    kept = values[is_kept & ~np.isnan(values)]
    return kept[np.abs(marks[:, None] - kept).argmin(1)] if len(kept) else np.zeros_like(marks)


def _projected_without(
    metric: Projected, samples: Samples, is_kept: Bool[np.ndarray, " rows"]
) -> Projected:
    """Each landmark is the mean of a few rows, and may be one row alone."""
    centred = (unit_length(np.asarray(samples.points)) - metric.centre) * metric.scale
    directions = unit_length(centred @ metric.projection)
    landmarks = np.array(metric.landmarks)
    holds_removed = ~is_kept[_nearest(landmarks, directions)]
    holds_removed[_nearest(directions[~is_kept], landmarks)] = True
    kept = directions[is_kept]
    landmarks[holds_removed] = kept[_nearest(landmarks[holds_removed], kept)]
    return replace(metric, **_with_landmarks(metric, landmarks))


def _with_landmarks(
    metric: Tabular | Projected, landmarks: Float[np.ndarray, "centres width"]
) -> dict[str, np.ndarray]:
    """Returns new landmarks, with the coefficients that keep the regression's values at them."""
    old_landmarks, mixing = np.asarray(metric.landmarks), np.asarray(metric.mixing)
    new = landmarks.astype(float)
    among_new = rbf_kernel(new, new)
    change = (rbf_kernel(new, old_landmarks.astype(float)) - among_new) @ mixing
    correction = np.linalg.solve(among_new + _JITTER * np.eye(len(new)), change)
    return {
        "landmarks": landmarks.astype(old_landmarks.dtype),
        "mixing": (mixing + correction).astype(mixing.dtype),
    }


def _nearest(
    rows: Float[np.ndarray, "rows width"], others: Float[np.ndarray, "others width"]
) -> Int[np.ndarray, " rows"]:
    size = max(_ROWS_AT_ONCE**2 // len(others), 1)
    parts = np.array_split(rows, len(rows) // size + 1)
    return np.concatenate([squared_distances(part, others).argmin(1) for part in parts])
