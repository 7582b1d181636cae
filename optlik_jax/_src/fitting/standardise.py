"""The first stage of `fit`: each column's centre, spread, ranks and levels."""

from typing import Any, NamedTuple

import numpy as np

from optlik_jax._src.data import precision
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.metrics.columns import Columns

# A value this many interquartile ranges outside the quartiles of the distinct values is wild.
_FENCE = 10
# How many standard deviations a value can lie beyond the tame ones.
_REACH = 4.0
# The regression's cost grows as the cube of its terms.
_MOST_RAMPS, _MOST_LEVELS = 1024, 512


class _Summary(NamedTuple):
    centre: Any
    inverse_spread: Any
    bounds: Any
    knots: Any
    ranks: Any


def standardise(
    rows: TrainingRows, samples: Samples, takes_gaps: bool, pieces: int = 16
) -> Columns:
    """Measures the rows' columns. The samples give their kinds, origin and dtype."""
    width, dtype = rows.x.shape[1], samples.points.dtype
    kinds = [] if samples.schema is None else [column.kind for column in samples.schema.columns]
    categories = tuple(i for i, kind in enumerate(kinds) if kind == "category")
    while pieces > 4 and pieces * width > _MOST_RAMPS:
        pieces //= 2
    x = np.array(rows.x.T, order="C")
    x[list(categories)] = 0
    summaries = (_summarise(column, rows.weights, pieces) for column in x)
    found = _Summary(*(np.stack(part, -1) for part in zip(*summaries, strict=True)))
    origin = 0 if samples.origin is None else np.asarray(samples.origin, np.longdouble).sum(0)
    origin = np.where(np.isin(np.arange(width), categories), 0, origin)
    arrays = {name: array.astype(dtype) for name, array in found._asdict().items()}
    with_gaps = tuple(np.flatnonzero(np.isnan(rows.x).any(0)).tolist())
    return Columns(
        **arrays | {"centre": precision.split(origin + found.centre, dtype)},
        reach=_REACH,
        has_ramps=pieces * width <= _MOST_RAMPS,
        categories=categories,
        levels=_common_levels(rows, categories),
        gaps=with_gaps if takes_gaps else None,
    )


def inverse_spreads(rows: TrainingRows) -> np.ndarray:
    """One over each column's standard deviation without its wild values, or 0 for a constant."""
    return np.array([_summarise(column, rows.weights, 1).inverse_spread for column in rows.x.T])


def _summarise(column: np.ndarray, weights: np.ndarray, pieces: int) -> _Summary:
    present = ~np.isnan(column)
    if not present.any():
        return _summarise(np.zeros(1), np.ones(1), pieces)
    column, weights = column[present], weights[present]
    distinct, inverse = np.unique(column, return_inverse=True)
    mass = np.bincount(inverse, weights) / weights.sum()
    # Among distinct values, a placeholder counts once however often it is used.
    count = len(distinct)
    low, high = distinct[[count // 4, (3 * count - 1) // 4 - (count in (3, 4))]]
    margin = _FENCE * (high - low) if high > low else np.inf
    bounds = distinct[(distinct >= low - margin) & (distinct <= high + margin)][[0, -1]]
    centre, inverse_spread = _moments(np.clip(distinct, *bounds), mass)

    cumulative = mass.cumsum()
    # Rounding in the sums must not decide between two knots.
    chosen = np.searchsorted(cumulative + 1e-9, np.linspace(0, 1, pieces + 1)).clip(max=count - 1)
    knots, levels = distinct[chosen], (cumulative - mass / 2)[chosen]
    mean, factor = _moments(np.interp(distinct, knots, levels), mass)
    return _Summary(
        centre, inverse_spread, bounds - centre, knots - centre, (levels - mean) * factor
    )


def _moments(values: np.ndarray, mass: np.ndarray) -> tuple[float, float]:
    """The mean and the inverse standard deviation."""
    mean = values[0] + mass @ (values - values[0])
    spread = np.sqrt(mass @ np.square(values - mean))
    return mean, 1 / spread if spread > 1e-35 else 0.0


def _common_levels(
    rows: TrainingRows, categories: tuple[int, ...]
) -> tuple[tuple[int, float], ...]:
    """Rarer levels have no position of their own, and only match or differ."""
    found = [
        (-count, column, code)
        for column in categories
        for code, count in zip(*np.unique(rows.x[:, column], return_counts=True), strict=True)
        if count > 1 and not np.isnan(code)
    ]
    return tuple(sorted((column, float(code)) for _, column, code in sorted(found)[:_MOST_LEVELS]))
