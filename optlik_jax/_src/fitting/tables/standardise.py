"""The first stage of `fit`: each column's centre, spread, ranks and levels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optlik_jax._src.arguments.exact import TwoFloats
from optlik_jax._src.data.recentring import split_into_parts
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.metrics.columns import Columns

# A value this many interquartile ranges outside the quartiles of the distinct values is an outlier.
_FENCE = 10
# How many standard deviations an outlier can count as lying beyond the inliers.
_REACH = 4.0
# A number's ranks are linear on this many pieces, or on as few as this in a wide table.
_MAX_PIECES = 16
_MIN_PIECES = 4
# The regression's cost grows as the cube of its terms, so it has at most this many of each kind.
_MAX_RAMPS = 1024
_MAX_LEVELS = 512
# A smaller spread has no reciprocal in float32.
_LEAST_SPREAD = 1e-35
# Rounding in a cumulative sum must not decide between two knots.
_MASS_TOLERANCE = 1e-9


class _Summary(NamedTuple):
    """One column's entries in the fields of `Columns`."""

    centre: float
    inverse_spread: float
    bounds: Float[np.ndarray, " 2"]
    knots: Float[np.ndarray, " knots"]
    ranks: Float[np.ndarray, " knots"]


def standardise(rows: TrainingRows, samples: Samples, takes_missing: bool) -> Columns:
    """Measures the rows' columns. The samples give their kinds and their dtype."""
    num_columns = rows.x.shape[1]
    dtype = samples.points.dtype
    kinds = [] if samples.schema is None else [column.kind for column in samples.schema.columns]
    categories = tuple(position for position, kind in enumerate(kinds) if kind == "category")
    num_pieces = _MAX_PIECES
    while num_pieces > _MIN_PIECES and num_pieces * num_columns > _MAX_RAMPS:
        num_pieces //= 2

    by_column = np.array(rows.x.T, order="C")
    by_column[list(categories)] = 0  # Codes are not measured, so they count as a constant.
    summaries = [_summarise(values, rows.weights, num_pieces) for values in by_column]
    centre, inverse_spread, bounds, knots, ranks = (
        np.stack(field, -1) for field in zip(*summaries, strict=True)
    )
    with_missing = tuple(np.flatnonzero(np.isnan(rows.x).any(0)).tolist())
    return Columns(
        centre=split_into_parts(TwoFloats.of(centre), dtype),
        inverse_spread=inverse_spread.astype(dtype),
        bounds=bounds.astype(dtype),
        knots=knots.astype(dtype),
        ranks=ranks.astype(dtype),
        reach=_REACH,
        has_ramps=num_pieces * num_columns <= _MAX_RAMPS,
        categories=categories,
        levels=_common_levels(rows, categories),
        gaps=with_missing if takes_missing else None,
    )


def inverse_spreads(rows: TrainingRows) -> Float[np.ndarray, " columns"]:
    """Returns one over each column's standard deviation without outliers, or 0 for a constant."""
    return np.array([_summarise(values, rows.weights, 1).inverse_spread for values in rows.x.T])


def _summarise(
    values: Float[np.ndarray, " rows"], weights: Float[np.ndarray, " rows"], num_pieces: int
) -> _Summary:
    is_present = ~np.isnan(values)
    if not is_present.any():
        return _summarise(np.zeros(1), np.ones(1), num_pieces)
    distinct, inverse = np.unique(values[is_present], return_inverse=True)
    masses = np.bincount(inverse, weights[is_present]) / weights[is_present].sum()
    bounds = _inlier_bounds(distinct)
    centre, inverse_spread = _mean_and_inverse_spread(np.clip(distinct, *bounds), masses)

    # A value's rank is the mass below it, and half of its own.
    cumulative = masses.cumsum()
    positions = np.searchsorted(cumulative + _MASS_TOLERANCE, np.linspace(0, 1, num_pieces + 1))
    positions = positions.clip(max=len(distinct) - 1)
    knots = distinct[positions]
    ranks = (cumulative - masses / 2)[positions]
    mean_rank, rank_scale = _mean_and_inverse_spread(np.interp(distinct, knots, ranks), masses)
    ranks = (ranks - mean_rank) * rank_scale
    return _Summary(centre, inverse_spread, bounds - centre, knots - centre, ranks)


def _inlier_bounds(distinct: Float[np.ndarray, " values"]) -> Float[np.ndarray, " 2"]:
    """Returns the least and the greatest inlier. A placeholder counts once, however often used."""
    count = len(distinct)
    upper_position = (3 * count - 1) // 4
    if count in (3, 4):  # Among so few, the quartile would be the outlier or its neighbour.
        upper_position -= 1
    lower = distinct[count // 4]
    upper = distinct[upper_position]
    margin = _FENCE * (upper - lower) if upper > lower else np.inf
    inliers = distinct[(distinct >= lower - margin) & (distinct <= upper + margin)]
    return inliers[[0, -1]]


def _mean_and_inverse_spread(
    values: Float[np.ndarray, " values"], masses: Float[np.ndarray, " values"]
) -> tuple[float, float]:
    # Measured from one of them, equal values have a spread of exactly 0.
    mean = values[0] + masses @ (values - values[0])
    spread = np.sqrt(masses @ np.square(values - mean))
    return mean, 1 / spread if spread > _LEAST_SPREAD else 0.0


def _common_levels(
    rows: TrainingRows, categories: tuple[int, ...]
) -> tuple[tuple[int, float], ...]:
    """Returns the levels that get an indicator. Rarer ones only match or differ."""
    counts = {}
    for column in categories:
        for code, count in zip(*np.unique(rows.x[:, column], return_counts=True), strict=True):
            if count > 1 and not np.isnan(code):
                counts[column, float(code)] = count
    commonest = sorted(counts, key=lambda level: -counts[level])[:_MAX_LEVELS]
    return tuple(sorted(commonest))
