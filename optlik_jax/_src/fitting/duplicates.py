"""Tells rows that were copied from rows that are equal by chance.

Leave-one-out finds a copied row's twin at distance 0 and learns to trust only exact matches. In
discrete data equal rows are real evidence, which new rows will also find, so those stay apart.
"""

import numpy as np

# Equal rows are copies if independent features would give fewer than this share of them.
_CHANCE = 0.05


def merge_copies(
    x: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the indices of the rows to keep, sorted by content, and the weights that they carry."""
    _, first, group, sizes = np.unique(
        np.c_[labels, x], axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    group = group.ravel()
    expected = np.full(len(x), float(len(x)))
    for column in x.T:
        _, value, counts = np.unique(column, return_inverse=True, return_counts=True)
        # In a column of measurements, where few distinct rows share a value, no tie is by chance.
        measured = len(counts) > max(0.9 * len(first), 10)
        expected *= 0 if measured else counts[value] / len(x)
    copied = expected < _CHANCE * sizes[group]
    kept = np.flatnonzero(~copied | (first[group] == np.arange(len(x))))
    kept = kept[np.lexsort((weights[kept], group[kept]))]
    return kept, np.where(copied, np.bincount(group, weights)[group], weights)[kept]


def any_repeats(x: np.ndarray) -> bool:
    """Whether two rows are equal."""
    return len(np.unique(x, axis=0)) < len(x)
