"""Ridge regression on the class indicators, fitted once to all rows and once without each fold."""

import functools
from typing import NamedTuple

import numpy as np

from optlik_jax._src.fitting.rows import TrainingRows

# The ridge is a power of this, found by walking downhill on the folds that hold enough rows.
_RIDGE_STEP, _POWERS, _JUDGED_ROWS = 4.0, range(-4, 12), 2000


class Discriminants(NamedTuple):
    """The strongest directions of a regression, the first with unit variance.

    Attributes:
        weights: `[P, k]`, from the terms to the directions.
        by_fold: `[folds, P, k]`, the same when fitted without each fold.
        explained: the share of the indicators' variance that it predicts in held-out rows.
        kept: the share of its predictions' variance that lies in these directions.
    """

    weights: np.ndarray
    by_fold: np.ndarray
    explained: float
    kept: float


def discriminants(
    terms: np.ndarray, rows: TrainingRows, count: int, power: int, penalty: np.ndarray | None = None
) -> Discriminants:
    """Regresses on `[N, P]` terms. The ridge starts at `4 ** power` times `penalty`, or 1."""
    assert rows.folds is not None
    mean = (rows.weights / len(terms)).astype(terms.dtype) @ terms
    if penalty is None and terms.shape[1] > 1.5 * len(terms):
        axes, reduced = np.linalg.qr((terms - mean).T)  # The solution lies in the rows' span.
        found = discriminants(reduced.T, rows, count, power)
        return found._replace(weights=axes @ found.weights, by_fold=axes @ found.by_fold)

    indicators = rows.labels[:, None] == np.unique(rows.labels)
    root = np.sqrt(rows.weights)[:, None]
    shares = np.average(indicators, 0, rows.weights)
    targets = root * (indicators - shares) / np.sqrt(shares)
    members = [np.flatnonzero(rows.folds == fold) for fold in range(rows.folds.max() + 1)]
    grams, moments = [], []
    for own in members:
        design = root[own] * (terms[own] - mean)
        grams.append(design.T @ design)
        moments.append(design.T @ targets[own])
    gram, moment = sum(grams[1:], grams[0]), sum(moments[1:], moments[0])
    penalty = np.eye(len(gram)) if penalty is None else penalty

    @functools.cache
    def solve(power: int, without: int | None) -> np.ndarray:
        matrix = _RIDGE_STEP**power * penalty + gram
        if without is None:
            return np.linalg.solve(matrix, moment)
        matrix -= grams[without]
        return np.linalg.solve(matrix, moment - moments[without])

    judges = range(min(len(members), -(-_JUDGED_ROWS // len(members[0]))))

    @functools.cache
    def gain(power: int) -> float:
        """How much of the held-out squared error the regression removes."""
        fits = ((solve(power, fold), fold) for fold in judges)
        return sum(np.vdot(fit, 2 * moments[fold] - grams[fold] @ fit) for fit, fold in fits)

    step = 1 if gain(power + 1) > gain(power) else -1
    while power + step in _POWERS and gain(power + step) > gain(power):
        power += step

    weights = solve(power, None)
    variances, rotation = np.linalg.eigh(weights.T @ gram @ weights / len(terms))
    rotation = rotation[:, ::-1][:, :count] / np.sqrt(max(variances[-1], 1e-12))
    rotation = np.pad(rotation, ((0, 0), (0, count - rotation.shape[1])))  # Classes may be empty.
    by_fold = np.stack([solve(power, fold) @ rotation for fold in range(len(members))])
    total = sum(np.square(targets[members[fold]]).sum() for fold in judges)
    kept = variances[-count:].sum() / max(variances.sum(), 1e-12)
    return Discriminants(weights @ rotation, by_fold, gain(power) / total, kept)
