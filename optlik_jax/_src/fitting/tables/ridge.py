"""Discriminant directions from a ridge regression, fitted to all rows and without each fold."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.fitting.regression import NormalEquations
from optlik_jax._src.fitting.rows import TrainingRows

# The ridge is one of these powers of this step.
_RIDGE_STEP = 4.0
_POWERS = range(-4, 12)
# It is chosen on as many folds as hold this many rows.
_VALIDATION_ROWS = 2000
# With this many terms for each row, it is cheaper to solve in the rows' span.
_WIDE_TERMS_PER_ROW = 1.5
# Stands in for a variance of 0, when a regression explains nothing.
_TINY_VARIANCE = 1e-12


class Discriminants(NamedTuple):
    """The strongest directions of a regression, the first with unit variance.

    Attributes:
        coefficients: from the terms to the directions.
        by_fold: the same when fitted without each fold.
        explained: the share of the indicators' variance that it predicts in held-out rows.
        kept: the share of its predictions' variance that lies in these directions.
    """

    coefficients: Float[np.ndarray, "terms directions"]
    by_fold: Float[np.ndarray, "folds terms directions"]
    explained: float
    kept: float


def discriminants(
    terms: Float[np.ndarray, "rows terms"],
    rows: TrainingRows,
    folds: Int[np.ndarray, " rows"],
    num_directions: int,
    first_power: int,
    penalty: Float[np.ndarray, "terms terms"] | None = None,
) -> Discriminants:
    """Regresses the classes on some terms, with the ridge that predicts held-out folds best.

    Args:
        terms: what the regression reads of each row.
        rows: their labels and weights.
        folds: the fold of each.
        num_directions: how many to keep.
        first_power: the search starts at a ridge of 4 to this power.
        penalty: what the ridge multiplies. The default is the identity.
    """
    num_rows, num_terms = terms.shape
    mean = (rows.weights / num_rows).astype(terms.dtype) @ terms
    if penalty is None and num_terms > _WIDE_TERMS_PER_ROW * num_rows:
        span, reduced = np.linalg.qr((terms - mean).T)
        fit = discriminants(reduced.T, rows, folds, num_directions, first_power)
        return fit._replace(coefficients=span @ fit.coefficients, by_fold=span @ fit.by_fold)
    unit_penalty = np.eye(num_terms) if penalty is None else penalty

    targets = _standardised_indicators(rows)
    members = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    by_fold = [NormalEquations.of(terms[m] - mean, targets[m], rows.weights[m]) for m in members]
    whole = functools.reduce(NormalEquations.plus, by_fold)

    @functools.cache
    def solve_without(fold: int, power: int) -> np.ndarray:
        return whole.solve(_RIDGE_STEP**power, unit_penalty, without=by_fold[fold])

    validation_folds = range(min(len(members), ceil_div(_VALIDATION_ROWS, len(members[0]))))

    @functools.cache
    def held_out_gain(power: int) -> float:
        return sum(by_fold[fold].gain(solve_without(fold, power)) for fold in validation_folds)

    power = _climb(held_out_gain, first_power)
    coefficients = whole.solve(_RIDGE_STEP**power, unit_penalty)

    # The principal axes of the predictions, the strongest first.
    variances, axes = np.linalg.eigh(coefficients.T @ whole.gram @ coefficients / num_rows)
    axes = axes[:, ::-1][:, :num_directions] / np.sqrt(max(variances[-1], _TINY_VARIANCE))
    axes = np.pad(axes, ((0, 0), (0, num_directions - axes.shape[1])))  # Classes may be empty.

    is_validated = folds < len(validation_folds)
    total = rows.weights[is_validated] @ np.square(targets[is_validated]).sum(1)
    return Discriminants(
        coefficients=coefficients @ axes,
        by_fold=np.stack([solve_without(fold, power) @ axes for fold in range(len(members))]),
        explained=held_out_gain(power) / total,
        kept=variances[-num_directions:].sum() / max(variances.sum(), _TINY_VARIANCE),
    )


def _standardised_indicators(rows: TrainingRows) -> Float[np.ndarray, "rows classes"]:
    """Centres and scales the class indicators, so that the directions are Fisher's."""
    indicators = rows.labels[:, None] == np.unique(rows.labels)
    shares = np.average(indicators, 0, rows.weights)
    return (indicators - shares) / np.sqrt(shares)


def _climb(gain: Callable[[int], float], power: int) -> int:
    """Steps from a power in the better direction, for as long as the gain grows."""
    step = 1 if gain(power + 1) > gain(power) else -1
    while power + step in _POWERS and gain(power + step) > gain(power):
        power += step
    return power
