"""The rows that `fit` learns from: no weight 0, no copies, and not more than it needs."""

from typing import NamedTuple, Self

import jax
import numpy as np

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data import precision
from optlik_jax._src.data.resizing import equal_rows
from optlik_jax._src.data.samples import Samples, build, host_points

FOLDS = 8
# Equal rows are copies if independent features would give fewer than this share of them.
_CHANCE = 0.05


class TrainingRows(NamedTuple):
    """`N` labelled rows in NumPy.

    Attributes:
        x: `[N, m]` in float64, measured from the samples' origin.
        labels: their classes.
        weights: positive, with mean 1.
        groups: whole numbers that are equal for rows which are left out together, or None.
        folds: the part of the data with which each row is held out, or None.
    """

    x: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    groups: np.ndarray | None
    folds: np.ndarray | None = None

    @classmethod
    def of(cls, samples: Samples, groups: np.ndarray | None) -> Self:
        """The samples that have weight."""
        x = host_points(samples, np.longdouble)
        x = x if samples.origin is None else precision.from_origin(x, samples.origin)
        weights = np.asarray(samples.weights, np.float64)
        rows = cls(
            x.astype(np.float64).reshape(len(x), -1), np.asarray(samples.labels), weights, groups
        )
        return rows.take(np.flatnonzero(weights))

    def take(self, indices: np.ndarray, weights: np.ndarray | None = None) -> Self:
        """Some of the rows, perhaps with other weights."""
        rows = jax.tree.map(lambda array: array[indices], self)
        weights = rows.weights if weights is None else weights
        return rows._replace(weights=weights / weights.mean())

    def as_samples(self, like: Samples) -> Samples:
        """The rows as samples with the dtype, the origin and the classes of others."""
        dtype, x = like.points.dtype, self.x.reshape(-1, *like.points.shape[1:])
        samples = build(
            x.astype(dtype), self.labels, self.weights.astype(dtype), like.num_classes, gaps=True
        )
        if like.origin is None:
            return samples
        origin = np.asarray(like.origin)
        recentring = precision.recentred(x + origin.astype(np.longdouble).sum(0), origin)
        return jax.device_put(replace(samples, points=recentring.rounded, recentring=recentring))

    def effective_count(self) -> float:
        """About how many independent rows there are: between the numbers of groups and of rows."""
        count = len(self.labels)
        return count if self.groups is None else (count * len(np.unique(self.groups))) ** 0.5


def merge_copies(rows: TrainingRows) -> TrainingRows:
    """Sorts the rows by content, and merges those that were copied.

    Leave-one-out finds a copied row's twin at distance 0 and learns to trust only exact matches. In
    discrete data equal rows are real evidence, which new rows will also find, so those stay apart.
    """
    x, labels, weights, groups, _ = rows
    first, own = equal_rows(x, labels if groups is None else np.c_[labels, groups])
    if len(first) == len(x):
        return rows.take(first)
    expected = np.full(len(x), float(len(x)))
    for column in x.T:
        _, value, counts = np.unique(column, return_inverse=True, return_counts=True)
        # In a column of measurements, where few distinct rows share a value, no tie is by chance.
        measured = len(counts) > max(0.9 * len(first), 10)
        expected *= 0 if measured else counts[value] / len(x)
    copied = expected < _CHANCE * np.bincount(own)[own]
    kept = np.flatnonzero(~copied | (first[own] == np.arange(len(x))))
    kept = kept[np.lexsort((weights[kept], own[kept]))]
    return rows.take(kept, np.where(copied, np.bincount(own, weights)[own], weights)[kept])


def thinned(
    rows: TrainingRows, most: int, rng: np.random.Generator
) -> tuple[TrainingRows, np.ndarray]:
    """About `most` rows with their indices. Rare classes stay whole, and each keeps its weight."""
    if len(rows.labels) <= most:
        return rows, np.arange(len(rows.labels))
    counts = np.bincount(rows.labels)
    quotas = np.minimum(
        counts, np.maximum(counts * most // counts.sum(), most // (8 * len(counts)) + 2)
    )
    order = np.lexsort((rng.random(len(rows.labels)), rows.labels))
    places = np.arange(len(order)) - (counts.cumsum() - counts)[rows.labels[order]]
    kept = np.sort(order[places < quotas[rows.labels[order]]])
    labels, weights = rows.labels[kept], rows.weights[kept]
    shares = weights / np.bincount(labels, weights)[labels]
    return rows.take(kept, shares * np.bincount(rows.labels, rows.weights)[labels]), kept


def split_into_folds(rows: TrainingRows, keys: np.ndarray) -> TrainingRows:
    """Deals rows, or whole groups, into folds: class by class, in the order of their keys."""
    order = np.lexsort((keys, rows.labels))
    units = order if rows.groups is None else rows.groups[order]
    _, first, own = np.unique(units, return_index=True, return_inverse=True)
    folds = np.empty_like(order)
    folds[order] = np.argsort(np.argsort(first))[own] % FOLDS
    return rows._replace(folds=folds)
