"""Splits labelled rows into folds that each have their share of every class."""

import numpy as np
from jaxtyping import Int, Num


def deal_into_folds(
    labels: Int[np.ndarray, " rows"],
    num_folds: int,
    keys: Num[np.ndarray, " rows"] | None = None,
    groups: Int[np.ndarray, " rows"] | None = None,
) -> Int[np.ndarray, " rows"]:
    """Deals rows into folds like cards, one class after another.

    Args:
        labels: the class of each row.
        num_folds: how many folds there are.
        keys: the order in which each class's rows are dealt. The default is their own.
        groups: equal for rows that go to one fold together.
    """
    order = np.lexsort((labels,) if keys is None else (keys, labels))
    units = order if groups is None else groups[order]
    _, first_positions, unit_of_row = np.unique(units, return_index=True, return_inverse=True)
    turn_of_unit = np.argsort(np.argsort(first_positions))
    folds = np.empty_like(order)
    folds[order] = turn_of_unit[unit_of_row] % num_folds
    return folds


def consecutive_folds(labels: Int[np.ndarray, " rows"], num_folds: int) -> Int[np.ndarray, " rows"]:
    """Returns the folds of scikit-learn's unshuffled `StratifiedKFold`, which the paper uses.

    It deals the classes in the order in which they first appear. Each fold then takes as many rows
    as it was dealt, but as one run of the class.
    """
    _, first_rows, class_of_row = np.unique(labels, return_index=True, return_inverse=True)
    dealt = deal_into_folds(first_rows[class_of_row], num_folds)
    folds = np.empty_like(dealt)
    folds[np.argsort(labels, kind="stable")] = dealt[np.lexsort((dealt, labels))]
    return folds
