"""The rows that `fit` learns from: no weight 0, no copies, and not more than it needs."""

import warnings
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int, Num

from optlik_jax._src.data.copies import are_copied
from optlik_jax._src.data.resizing import group_equal_rows
from optlik_jax._src.data.samples import Samples, centred_host_points
from optlik_jax._src.tuning.folds import deal_into_folds

NUM_FOLDS = 8
# When rows are thinned, a rare class keeps up to this share of an even class's rows, and two more.
_RARE_CLASS_SHARE = 1 / 8


class TrainingRows(NamedTuple):
    """Labelled rows in NumPy.

    Attributes:
        x: their features.
        labels: their classes.
        weights: positive, with mean 1.
        sources: the position of each among the samples.
        groups: equal for rows that are held out together, or None if each is on its own.
    """

    x: Float[np.ndarray, "rows features"]
    labels: Int[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]
    sources: Int[np.ndarray, " rows"]
    groups: Int[np.ndarray, " rows"] | None

    @classmethod
    def of(cls, samples: Samples, groups: Int[np.ndarray, " rows"] | None) -> Self:
        """Takes the samples that have weight, in float64 and measured from their origin."""
        weights = np.asarray(samples.weights, np.float64)
        x = centred_host_points(samples)
        rows = cls(x, np.asarray(samples.labels), weights, np.arange(len(x)), groups)
        return rows.take(np.flatnonzero(weights))

    def take(
        self,
        indices: Int[np.ndarray, " chosen"],
        weights: Float[np.ndarray, " chosen"] | None = None,
    ) -> Self:
        """Returns some of the rows, perhaps with other weights."""
        rows = jax.tree.map(lambda array: array[indices], self)
        weights = rows.weights if weights is None else weights
        return rows._replace(weights=weights / weights.mean())

    def effective_count(self) -> float:
        """Guesses how many rows are independent, between the numbers of groups and of rows."""
        if self.groups is None:
            return len(self.labels)
        return (len(self.labels) * len(np.unique(self.groups))) ** 0.5


def merge_copies(rows: TrainingRows) -> TrainingRows:
    """Sorts the rows by content, and merges those that were copied."""
    keys = [rows.labels] if rows.groups is None else [rows.labels, rows.groups]
    first_rows, kinds = group_equal_rows(np.column_stack([*keys, rows.x]))
    if len(first_rows) == len(rows.x):
        return rows.take(first_rows)

    is_copied = are_copied(rows.x, kinds)
    is_first = first_rows[kinds] == np.arange(len(kinds))
    kept = np.flatnonzero(is_first | ~is_copied)
    kept = kept[np.lexsort((rows.weights[kept], kinds[kept]))]
    weights = np.where(is_copied, np.bincount(kinds, rows.weights)[kinds], rows.weights)
    return rows.take(kept, weights[kept])


def thin(
    rows: TrainingRows, max_rows: int, rng: np.random.Generator
) -> tuple[TrainingRows, Int[np.ndarray, " kept"]]:
    """Draws about `max_rows` rows, and returns their indices too. Each class keeps its weight."""
    num_rows = len(rows.labels)
    if num_rows <= max_rows:
        return rows, np.arange(num_rows)
    sizes = np.bincount(rows.labels)
    least_quota = int(_RARE_CLASS_SHARE * max_rows) // len(sizes) + 2
    quotas = np.maximum(sizes * max_rows // num_rows, least_quota)

    # Each class is shuffled, and keeps its first rows.
    order = np.lexsort((rng.random(num_rows), rows.labels))
    rank_in_class = np.arange(num_rows) - (sizes.cumsum() - sizes)[rows.labels[order]]
    kept = np.sort(order[rank_in_class < quotas[rows.labels[order]]])

    labels = rows.labels[kept]
    shares = rows.weights[kept] / np.bincount(labels, rows.weights[kept])[labels]
    return rows.take(kept, shares * np.bincount(rows.labels, rows.weights)[labels]), kept


def folds_of(
    rows: TrainingRows, keys: Num[np.ndarray, " rows"] | None = None
) -> Int[np.ndarray, " rows"]:
    """Deals rows, or whole groups, into the folds of `fit`, in the order of their keys."""
    return deal_into_folds(rows.labels, NUM_FOLDS, keys, rows.groups)


def warn_that_none_is_held_out() -> None:
    """Tells the user that no rows were there to check the probabilities."""
    warnings.warn(
        "No row can be held out, since no class has two distinct rows or groups. So the sharpness "
        "of the probabilities is a rule of thumb. Give some classes a second row.",
        stacklevel=2,
    )
