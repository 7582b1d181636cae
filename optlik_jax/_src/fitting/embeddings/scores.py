"""Fits the scores of `ProjectedByClass`: a kernel regression on the classes, and the length."""

import functools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.fitting.embeddings.directions import class_means, principal_axes
from optlik_jax._src.fitting.regression import NormalEquations, evenly_spaced, kernel_penalty
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.metrics.angular import bounded_scores
from optlik_jax._src.metrics.embedding import rbf_kernel, unit_length

# These two bound the cost of scoring a query.
_MAX_CENTRES = 2048
_MAX_SCORES = 256
# With more classes than that, the targets are principal components. Those are smooth, so a few
# centres for each are enough.
_MAX_CENTRES_FOR_COMPONENTS = _MAX_SCORES * 4
# On BANKING77 and CLINC150, the mean of this many rows serves as well as all of them, so long as a
# class keeps a few centres.
_ROWS_A_CENTRE = 3
_MIN_CENTRES_A_CLASS = 4
# The RBF kernel of this many rows is 32 MiB.
_ROWS_AT_ONCE = 4096
# Chosen on BANKING77 and CLINC150, where a third of it or three times it does nearly as well.
_RIDGE = 0.1
# Within the classes, lengths are taken to keep at least this share of their whole variance.
_MIN_VARIANCE_WITHIN = 0.01


class Regression(NamedTuple):
    """A kernel ridge regression from directions to classes. Its fields are the metric's."""

    landmarks: Float[np.ndarray, "centres directions"]
    mixing: Float[np.ndarray, "centres scores"]

    @classmethod
    def fit(cls, rows: TrainingRows, rng: np.random.Generator) -> Self:
        """Fits to rows that are directions, sorted by class."""
        num_rows = len(rows.x)
        centres = _centres(rows)
        among_centres = rbf_kernel(centres, centres).astype(np.float64)
        _, labels = np.unique(rows.labels, return_inverse=True)
        targets = _class_targets(rows, centres, rng)[labels]

        parts = (
            NormalEquations.of(rbf_kernel(rows.x[p], centres), targets[p], rows.weights[p])
            for p in in_parts(num_rows)
        )
        equations = functools.reduce(NormalEquations.plus, parts)
        mixing = equations.solve(_RIDGE, kernel_penalty(among_centres))
        return cls(centres, mixing.astype(np.float32))

    def scores(
        self, directions: Float[np.ndarray, "rows directions"]
    ) -> Float[np.ndarray, "rows scores"]:
        """Returns the scores of rows, before their share is applied."""
        parts = [
            rbf_kernel(directions[part], self.landmarks) @ self.mixing
            for part in in_parts(len(directions))
        ]
        return bounded_scores(np.concatenate(parts))


def length_line(
    log_lengths: Float[np.ndarray, "rows 1"], rows: TrainingRows, weight: float
) -> Float[np.ndarray, " 2"]:
    """Returns the slope and offset at which a usual difference within a class adds `weight`."""
    offset = np.average(log_lengths[:, 0], weights=rows.weights)
    if weight == 0:
        return np.array([0, offset])
    classes, labels = np.unique(rows.labels, return_inverse=True)
    residuals = log_lengths - class_means(log_lengths, labels, rows.weights)[labels]
    within = rows.weights @ np.square(residuals[:, 0]) / max(len(labels) - len(classes), 1)
    variance = max(within, _MIN_VARIANCE_WITHIN * log_lengths.var())
    return np.array([np.sqrt(weight / variance) if variance else 0, offset])


def in_parts(num_rows: int) -> list[slice]:
    """Splits rows into runs whose temporaries fit in little memory."""
    starts = _ROWS_AT_ONCE * np.arange(ceil_div(num_rows, _ROWS_AT_ONCE))
    return [slice(start, start + _ROWS_AT_ONCE) for start in starts]


def _centres(rows: TrainingRows) -> Float[np.ndarray, "centres directions"]:
    """Returns the Nyström centres: the mean directions of short runs of each class's rows."""
    num_rows = len(rows.x)
    sizes = np.bincount(rows.labels)
    rank_in_class = np.arange(num_rows) - (sizes.cumsum() - sizes)[rows.labels]
    runs_in_class = np.maximum(sizes // _ROWS_A_CENTRE, _MIN_CENTRES_A_CLASS)
    run_in_class = rank_in_class * runs_in_class[rows.labels] // sizes[rows.labels]
    runs = rows.labels.astype(np.int64) * max(num_rows, _MIN_CENTRES_A_CLASS) + run_in_class
    centres = unit_length(class_means(rows.x, runs, rows.weights))
    has_many_classes = np.count_nonzero(sizes) > _MAX_SCORES
    max_centres = _MAX_CENTRES_FOR_COMPONENTS if has_many_classes else _MAX_CENTRES
    return centres[evenly_spaced(len(centres), max_centres)]


def _class_targets(
    rows: TrainingRows, centres: Float[np.ndarray, "centres directions"], rng: np.random.Generator
) -> Float[np.ndarray, "classes scores"]:
    """Returns what the rows of each class should score: its indicator, if the classes are few.

    Many classes get the indicators' principal components, as the RBF sees them. Those are the
    ones that the regression can fit.
    """
    means = class_means(rows.x, rows.labels, rows.weights)
    return principal_axes(rbf_kernel(centres, means), _MAX_SCORES, rng)
