"""Fits a temperature and a prior to fixed log-likelihoods, in NumPy, where it compiles nothing.

With `v` the log-likelihoods less each class's mean, the logits are

    v * sharpness + offsets + log(prior),   where sharpness = 1 / temperature.

The log loss is convex in the sharpness and the offsets. With `p` the probabilities, its first and
second derivatives in the sharpness are the mean and the variance under `p` of `v - v[label]`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from optlik_jax._src.inference.classifier import BaseClassifier
from optlik_jax._src.tuning.held_out import HeldOutRows
from optlik_jax._src.tuning.objective import IMPOSSIBLE_MARGIN

# Logits may differ by this much through the prior, which keeps it within float32's range.
PRIOR_RANGE = 70
# A step at most doubles the sharpness, so these reach 4,096 times the first guess.
_NEWTON_STEPS = 12
_MAX_OFFSET_STEP = 2
# A share of one wrong row is imagined, which bounds the sharpness when the classes separate.
_IMAGINED_MISTAKES = 0.02
# Log-likelihoods that vary less than this differ by rounding alone.
_MIN_SPREAD = 1e-4


class Centred(NamedTuple):
    """Log-likelihoods less the means of their rows and of their classes.

    Attributes:
        values: what is left, and 0 where a class is impossible.
        is_possible: where the likelihood is not 0.
        centre: the mean of each class.
        spread: the root mean square of the values.
    """

    values: Float[np.ndarray, "rows classes"]
    is_possible: Bool[np.ndarray, "rows classes"]
    centre: Float[np.ndarray, " classes"]
    spread: float


class Calibration(NamedTuple):
    """The `sharpness` and the `offsets` of the formula above."""

    sharpness: float
    offsets: Float[np.ndarray, " classes"]


def centred(log_likelihoods: Float[np.ndarray, "rows classes"]) -> Centred:
    """Removes the mean of each row, and then of each class."""
    is_possible = np.isfinite(log_likelihoods)
    values = np.where(is_possible, log_likelihoods, 0)
    counted = is_possible.astype(values.dtype)
    values -= values.sum(1, keepdims=True) / counted.sum(1, keepdims=True).clip(1)
    centre = (values * counted).sum(0) / counted.sum(0).clip(1)
    values = (values - centre) * counted
    spread = np.sqrt(np.square(values, dtype=float).sum() / max(counted.sum(), 1))
    return Centred(values, is_possible, centre, max(float(spread), _MIN_SPREAD))


def calibrate(
    table: Centred,
    rows: HeldOutRows,
    clf: BaseClassifier,
    fits_temperature: bool,
    fits_prior: bool,
) -> Calibration:
    """Minimises the rows' log loss by damped Newton steps. What is not fitted is that of `clf`."""
    sharpness = 1 / (table.spread if fits_temperature else float(clf.temperature))
    offsets = np.zeros_like(table.centre)
    # A prior that stays cannot undo the classes' means, so those are put back.
    values = table.values if fits_prior else table.values + table.centre
    log_prior = _log_prior(table, clf)
    true_class = np.arange(len(rows.labels)), rows.labels
    gaps = values - values[true_class][:, None]
    weights = (rows.weights * np.isfinite(log_prior[true_class])).astype(values.dtype)
    counts = np.bincount(rows.labels, weights, len(offsets)).astype(values.dtype)

    for _ in range(_NEWTON_STEPS if fits_temperature or fits_prior else 0):
        probabilities = np.exp(_below_the_best(gaps * sharpness + offsets + log_prior))
        probabilities /= probabilities.sum(1, keepdims=True)
        if fits_temperature:
            weighted_gaps = probabilities * gaps
            means = weighted_gaps.sum(1)
            variances = np.vecdot(weighted_gaps, gaps) - np.square(means)
            slope = float(weights @ means) + _IMAGINED_MISTAKES * table.spread
            curvature = max(float(weights @ variances), 1e-30)
            sharpness *= min(max(1 - slope / (sharpness * curvature), 0.5), 2)
        if fits_prior:  # Each offset pays half its square, which keeps a rare class's finite.
            expected = weights @ probabilities
            step = (expected - counts + offsets) / (expected + 1)
            offsets -= np.clip(step, -_MAX_OFFSET_STEP, _MAX_OFFSET_STEP)
    return Calibration(sharpness, offsets if fits_prior else table.centre * sharpness)


def calibrated_logits(
    table: Centred, clf: BaseClassifier, calibration: Calibration
) -> Float[np.ndarray, "rows classes"]:
    """Returns the logits of the formula above, less the largest of each row."""
    sharpness, offsets = calibration
    return _below_the_best(table.values * sharpness + offsets + _log_prior(table, clf))


def calibrated_prior(
    table: Centred, clf: BaseClassifier, calibration: Calibration
) -> Float[np.ndarray, " classes"]:
    """Returns the prior that gives those logits from log-likelihoods that are not centred."""
    sharpness, offsets = calibration
    with np.errstate(divide="ignore"):
        logits = np.log(np.asarray(clf.prior, float)) + offsets - table.centre * sharpness
    prior = np.exp(np.maximum(logits - logits.max(), -PRIOR_RANGE)) * np.isfinite(logits)
    return prior / prior.sum()


def _log_prior(table: Centred, clf: BaseClassifier) -> Float[np.ndarray, "rows classes"]:
    """Is minus infinity where a class is impossible, unless that rules out every class."""
    prior = np.asarray(clf.prior, table.values.dtype)
    is_possible = table.is_possible & (prior > 0)
    is_possible |= ~is_possible.any(1, keepdims=True)
    with np.errstate(divide="ignore"):
        return np.where(is_possible, np.log(prior), -np.inf)


def _below_the_best(logits: Float[np.ndarray, "rows classes"]) -> Float[np.ndarray, "rows classes"]:
    logits -= logits.max(1, keepdims=True)
    return np.maximum(logits, -IMPOSSIBLE_MARGIN, out=logits)
