"""Tells embeddings from tables, and learns their coordinates by linear algebra alone."""

import functools
from typing import NamedTuple, Self

import numpy as np

from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.data.samples import Samples, host_points
from optlik_jax._src.fitting.regression import (
    MAX_TARGETS,
    NormalEquations,
    evenly_spaced,
    kernel_penalty,
)
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.metrics.embedding import rbf_kernel, unit_length

# Encoders give at least this many features. This many rows are enough to tell how they look.
_FEWEST_FEATURES = 64
_INSPECTED_ROWS = 2048
# Wider rows are first cut to this many principal components, which bounds the cubic costs.
_MOST_COMPONENTS = 512
_COMPONENT_ROWS = 8192
# Whitening adds this share of the mean variance, and more when there are few rows for each feature.
_LEAST_SHRINKAGE = 0.3
# These bound the cost of embedding a query.
_MOST_CENTRES = 2048
MAX_SCORES = 256
_ROWS_AT_ONCE = 4096
_RIDGE = 0.1


def are_embeddings(samples: Samples) -> bool:
    """Whether the rows are wide and dense, in one unit, with no feature more telling than most."""
    kinds = {"number"} if samples.schema is None else {c.kind for c in samples.schema.columns}
    points = np.asarray(samples.points)
    if points.ndim < 2 or points.shape[1] < _FEWEST_FEATURES or kinds != {"number"}:
        return False
    if np.isnan(points).any():
        return False
    labels, used = np.asarray(samples.labels), np.flatnonzero(np.asarray(samples.weights))
    chosen = used[np.argsort(labels[used], kind="stable")]
    if len(chosen) > _INSPECTED_ROWS:  # In runs, so that some rows share a class.
        runs = np.linspace(0, len(chosen) - 8, _INSPECTED_ROWS // 8).astype(int)
        chosen = chosen[(runs[:, None] + np.arange(8)).ravel()]
    x, labels = points[chosen].astype(np.float64), np.unique(labels[chosen], return_inverse=True)[1]
    lengths, rows = np.linalg.norm(x, axis=1), unit_length(x)
    # Pixels, counts and indicators keep returning to their least value.
    is_sparse = ((x == x.min(0)).sum(0).mean() - 1) / len(x) > 0.1
    narrow, wide, widest = np.quantile(rows.std(0), [0.1, 0.9, 1])
    if is_sparse or not (wide < 10 * narrow and widest < 100 * narrow):
        return False
    if lengths.std() < 0.01 * lengths.mean() and np.linalg.norm(rows.mean(0)) < 0.99:
        return True  # They were normalised.
    return bool(labels.max() + 1 == len(x)) or _signal_is_spread(rows, labels)


def _signal_is_spread(rows: np.ndarray, labels: np.ndarray) -> bool:
    """By each feature's F statistic. In a table, a few columns tell much and many tell nothing."""
    count, classes = len(rows), labels.max() + 1
    means = _class_means(rows, labels, np.ones(count))[labels]
    between = np.square(means - rows.mean(0)).sum(0) / max(classes - 1, 1)
    ratios = between / (np.square(rows - means).sum(0) / (count - classes) + 1e-30)
    # Evenly spread evidence gives 1/3 for two classes and nearly 1 for many.
    evenness = ratios.mean() ** 2 / (np.square(ratios).mean() + 1e-30)
    has_signal = ratios.mean() > 1.5 or count < rows.shape[1]
    return bool(has_signal and evenness > 0.6 * (classes - 1) / (classes + 1))


def _class_means(x: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For rows in the order of their labels, which run from 0 with none missing."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    totals = np.add.reduceat(weights, starts)[:, None]
    return (np.add.reduceat(x * weights[:, None].astype(x.dtype), starts) / totals).astype(x.dtype)


def unit_rows(samples: Samples, groups: np.ndarray | None) -> TrainingRows:
    """The rows at unit length, by class and then by content. Copies are held out together."""
    weights = np.asarray(samples.weights, np.float64)
    used = np.flatnonzero(weights)
    x, labels = host_points(samples)[used].astype(np.float32), np.asarray(samples.labels)[used]
    contents = np.unique(x.view(f"V{x[0].nbytes}")[:, 0], return_inverse=True)[1]
    for start in range(0, len(x), _ROWS_AT_ONCE):
        x[start : start + _ROWS_AT_ONCE] = unit_length(x[start : start + _ROWS_AT_ONCE])
    rows = TrainingRows(
        x, labels, weights[used], used, contents if groups is None else groups[used]
    )
    return rows.take(np.lexsort((contents, labels)))


def principal_axes(centred: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`[m, k]` orthonormal axes that span most of the rows' variance, by subspace iteration."""
    if centred.shape[1] <= _MOST_COMPONENTS:
        return np.eye(centred.shape[1], dtype=np.float32)
    some = centred[:: ceil_div(len(centred), _COMPONENT_ROWS)]
    axes = rng.standard_normal((some.shape[1], _MOST_COMPONENTS), np.float32)
    for _ in range(1 if len(some) <= _MOST_COMPONENTS else 3):
        axes = np.linalg.qr(some.T @ (some @ axes))[0]
    return axes


class Directions(NamedTuple):
    """`[m, m]` directions, strongest first, and the rows' variance along each."""

    axes: np.ndarray
    variances: np.ndarray

    def projection(self, count: int, emphasis: float) -> np.ndarray:
        """The first few, each weighted by this power of its variance."""
        return (self.axes * self.variances**emphasis)[:, :count]


def main_directions(rows: TrainingRows) -> Directions:
    """The principal axes after whitening within the classes."""
    labels = np.unique(rows.labels, return_inverse=True)[1]
    x, root = unit_length(rows.x), np.sqrt(rows.weights)[:, None].astype(np.float32)
    residuals = root * (x - _class_means(x, labels, rows.weights)[labels])
    variances, axes = np.linalg.eigh(residuals.T @ residuals)
    shrinkage = _LEAST_SHRINKAGE + x.shape[1] / max(len(x) - labels.max() - 1, 1)
    whitener = axes / np.sqrt(variances.clip(0) / max(variances.mean(), 1e-6) + float(shrinkage))
    variances, axes = np.linalg.eigh(whitener.T @ ((root * x).T @ (root * x)) @ whitener)
    return Directions((whitener @ axes)[:, ::-1], variances.clip(0)[::-1])


class Scores(NamedTuple):
    """A kernel ridge regression from directions to the class indicators."""

    landmarks: np.ndarray
    mixing: np.ndarray

    @classmethod
    def none(cls, width: int) -> Self:
        """The regression that gives no scores."""
        return cls(np.zeros((0, width), np.float32), np.zeros((0, 0), np.float32))

    @classmethod
    def fit(cls, directions: np.ndarray, rows: TrainingRows) -> Self:
        """Fits the regression. Every row is a centre, unless they are too many."""
        classes = np.unique(rows.labels)
        num_rows = len(directions)
        if num_rows * len(classes) > MAX_TARGETS:
            return cls.none(directions.shape[1])
        targets = (rows.labels[:, None] == classes).astype(np.float32)
        landmarks = directions[evenly_spaced(num_rows, _MOST_CENTRES)]
        among = rbf_kernel(landmarks, landmarks).astype(np.float64)
        if len(landmarks) == num_rows:  # The kernel then cancels from both sides.
            mixing = np.linalg.solve(among + np.diag(_RIDGE / rows.weights), targets)
        else:
            parts = np.array_split(np.arange(num_rows), ceil_div(num_rows, _ROWS_AT_ONCE))
            equations = (
                NormalEquations.of(
                    rbf_kernel(directions[p], landmarks), targets[p], rows.weights[p]
                )
                for p in parts
            )
            whole = functools.reduce(NormalEquations.plus, equations)
            mixing = whole.solve(_RIDGE * kernel_penalty(among))
        if len(classes) > MAX_SCORES:
            mixing = mixing @ np.linalg.svd(among @ mixing, full_matrices=False)[2][:MAX_SCORES].T
        return cls(landmarks, mixing.astype(np.float32))

    def of(self, directions: np.ndarray) -> np.ndarray:
        """The rows' scores at unit length."""
        parts = np.array_split(directions, ceil_div(len(directions), _ROWS_AT_ONCE))
        return np.concatenate(
            [unit_length(rbf_kernel(p, self.landmarks) @ self.mixing) for p in parts]
        )
