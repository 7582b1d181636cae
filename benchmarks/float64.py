"""The Wasserstein likelihood and its gradients in NumPy's float64, with none of the library."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

# Float32 cannot order distances that are relatively this close, so their gradient is not defined.
NEAR_TIE = 1e-5


class Optima(NamedTuple):
    """The values, their derivatives in the distances, and whether those are free of near ties."""

    values: np.ndarray  # [queries, classes]
    slopes: np.ndarray  # [queries, rows]
    is_smooth: np.ndarray  # [queries, classes]


def unit_length(rows):
    rows = np.asarray(rows, float)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def distances(metric, queries, points):
    if metric == "L1":
        return cdist(queries, points, "cityblock")
    return np.sqrt(np.maximum(2 - 2 * unit_length(queries) @ unit_length(points).T, 0))


def solve(table, labels, radii):
    """Applies the paper's rule to a table of distances, for rows of equal weight."""
    values = np.zeros((len(table), len(radii)))
    slopes = np.zeros_like(table)
    is_smooth = np.ones(values.shape, bool)
    by_class = np.split(np.argsort(labels), np.bincount(labels).cumsum()[:-1])
    for label, rows in enumerate(by_class):
        order = np.argsort(table[:, rows])
        nearest_first = np.take_along_axis(table[:, rows], order, 1)
        spent = nearest_first.cumsum(1) / len(rows)
        spent_on_nearer = spent - nearest_first / len(rows)
        moved = np.clip((radii[label] - spent_on_nearer) / nearest_first, 0, 1 / len(rows))
        threshold = nearest_first.min(1, keepdims=True, where=spent > radii[label], initial=np.inf)

        values[:, label] = moved.sum(1)
        np.put_along_axis(slopes, rows[order], -moved / threshold, 1)
        has_tie = (np.abs(nearest_first / threshold - 1) < NEAR_TIE).sum(1) > 1
        is_at_a_kink = (np.abs(spent / radii[label] - 1) < NEAR_TIE).any(1)
        is_smooth[:, label] = ~(has_tie | is_at_a_kink)
    return Optima(values, slopes, is_smooth)


def cosine_gradients(queries, points, to_distances):
    """Pulls cotangents of the distances under `Cosine` back to the queries and the points."""
    x, p = unit_length(queries), unit_length(points)
    to_cosines = -to_distances / distances("Cosine", queries, points)

    def through_unit_length(rows, unit, cotangent):
        across = cotangent - unit * (cotangent * unit).sum(1, keepdims=True)
        return across / np.linalg.norm(np.asarray(rows, float), axis=1, keepdims=True)

    return (
        through_unit_length(queries, x, to_cosines @ p),
        through_unit_length(points, p, to_cosines.T @ x),
    )
