"""Weighted scores of `[candidates, rows, classes]` logits, in NumPy and float64."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

Score: TypeAlias = Literal["roc_auc", "average_precision", "log_loss", "accuracy"]

# Probabilities are floored here, so that one impossible row does not hide all the others.
_LEAST_LOG_PROBABILITY = np.log(1e-15)


def accuracy(logits: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the rows whose most probable class is right."""
    return np.average(logits.argmax(-1) == labels, axis=-1, weights=weights)


def log_loss(logits: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean negative log-probability of the true class."""
    log_probabilities = logits[:, np.arange(len(labels)), labels] - np.logaddexp.reduce(logits, -1)
    return -np.average(np.maximum(log_probabilities, _LEAST_LOG_PROBABILITY), -1, weights)


def roc_auc(logits: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The area under the ROC curve."""

    def area(hits: np.ndarray, misses: np.ndarray) -> np.ndarray:
        heights = (hits[:, 1:] + hits[:, :-1]) / 2
        return (np.diff(misses) * heights).sum(-1) / (hits[:, -1] * misses[:, -1])

    return _one_against_the_rest(area, logits, labels, weights)


def average_precision(logits: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean precision over the recall levels."""

    def area(hits: np.ndarray, misses: np.ndarray) -> np.ndarray:
        precision = hits / np.maximum(hits + misses, np.finfo(float).tiny)
        return (np.diff(hits) * precision[:, 1:]).sum(-1) / hits[:, -1]

    return _one_against_the_rest(area, logits, labels, weights)


SCORES = {score.__name__: score for score in (roc_auc, average_precision, log_loss, accuracy)}


def _one_against_the_rest(
    area: Callable[[np.ndarray, np.ndarray], np.ndarray],
    logits: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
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
    scores: np.ndarray, positive: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weight of hits and misses above each threshold, from 0. Tied rows enter together."""
    order = np.argsort(-scores, axis=-1)
    ranked = np.take_along_axis(scores, order, -1)
    ends_tie = np.pad(ranked[:, 1:] != ranked[:, :-1], ((0, 0), (0, 1)), constant_values=True)

    def accumulated(weights: np.ndarray) -> np.ndarray:
        at_ends = np.where(ends_tie, weights[order].cumsum(-1), 0)
        return np.pad(np.maximum.accumulate(at_ends, -1), ((0, 0), (1, 0)))

    return accumulated(weights * positive), accumulated(weights * ~positive)
