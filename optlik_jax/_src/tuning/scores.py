"""Weighted scores of logits, in NumPy. A leading axis holds the candidates of a search."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

Score: TypeAlias = Literal["roc_auc", "average_precision", "log_loss", "accuracy"]
Logits: TypeAlias = Float[np.ndarray, "*candidates rows classes"]
Labels: TypeAlias = Int[np.ndarray, " rows"]
Weights: TypeAlias = Float[np.ndarray, " rows"]
Scores: TypeAlias = Float[np.ndarray, "*candidates"] | np.floating
# The weight of the hits, or of the misses, above each threshold.
Curve: TypeAlias = Float[np.ndarray, "candidates thresholds"]

# Probabilities are floored here, so that one impossible row does not hide all the others.
_LEAST_LOG_PROBABILITY = np.log(1e-15)


def accuracy(logits: Logits, labels: Labels, weights: Weights) -> Scores:
    """Returns the share of the rows whose most probable class is right."""
    return np.average(logits.argmax(-1) == labels, axis=-1, weights=weights)


def log_loss(logits: Logits, labels: Labels, weights: Weights) -> Scores:
    """Returns the mean negative log-probability of the true class."""
    logits = logits - logits.max(-1, keepdims=True)
    log_probabilities = logits[..., np.arange(len(labels)), labels] - np.log(np.exp(logits).sum(-1))
    return -np.average(np.maximum(log_probabilities, _LEAST_LOG_PROBABILITY), -1, weights)


def roc_auc(logits: Logits, labels: Labels, weights: Weights) -> Scores:
    """Returns the area under the ROC curve."""

    def area(hits: Curve, misses: Curve) -> Scores:
        heights = (hits[:, 1:] + hits[:, :-1]) / 2
        return (np.diff(misses) * heights).sum(-1) / (hits[:, -1] * misses[:, -1])

    return _one_against_the_rest(area, logits, labels, weights)


def average_precision(logits: Logits, labels: Labels, weights: Weights) -> Scores:
    """Returns the mean precision over the recall levels."""

    def area(hits: Curve, misses: Curve) -> Scores:
        precision = hits / np.maximum(hits + misses, np.finfo(float).tiny)
        return (np.diff(hits) * precision[:, 1:]).sum(-1) / hits[:, -1]

    return _one_against_the_rest(area, logits, labels, weights)


SCORES = {score.__name__: score for score in (roc_auc, average_precision, log_loss, accuracy)}


def _one_against_the_rest(
    area: Callable[[Curve, Curve], Scores], logits: Logits, labels: Labels, weights: Weights
) -> Scores:
    """Scores class 1 of two, or averages over the classes present. NaN with one class."""
    present = np.unique(labels)
    if len(present) < 2:
        return np.full(len(logits), np.nan)
    areas = []
    for label in present[1:] if logits.shape[-1] == 2 else present:
        log_odds = logits[..., label] - np.logaddexp.reduce(np.delete(logits, label, -1), -1)
        areas.append(area(*_curve(log_odds, labels == label, weights)))
    return np.mean(areas, 0)


def _curve(
    scores: Float[np.ndarray, "candidates rows"],
    positive: Bool[np.ndarray, " rows"],
    weights: Weights,
) -> tuple[Curve, Curve]:
    """Returns the hits and the misses, from 0. Tied rows enter together."""
    order = np.argsort(-scores, axis=-1)
    ranked = np.take_along_axis(scores, order, -1)
    ends_tie = np.pad(ranked[:, 1:] != ranked[:, :-1], ((0, 0), (0, 1)), constant_values=True)

    def accumulated(weights: Weights) -> Curve:
        at_ends = np.where(ends_tie, weights[order].cumsum(-1), 0)
        return np.pad(np.maximum.accumulate(at_ends, -1), ((0, 0), (1, 0)))

    return accumulated(weights * positive), accumulated(weights * ~positive)
