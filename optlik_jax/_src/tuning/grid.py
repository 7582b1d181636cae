"""The paper's search over a grid of radii, by stratified cross-validation."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from optlik_jax._src.core import checks
from optlik_jax._src.core.placement import placed_like
from optlik_jax._src.core.promotion import jit_with_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import AnyArray, ArrayLike
from optlik_jax._src.data.arrays import SampleArrays
from optlik_jax._src.data.samples import num_features, require_unsharded, without_names
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.inference.models import check_classifier
from optlik_jax._src.methods import parameters
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.runtime.inputs import require_precision
from optlik_jax._src.runtime.model import Model, call_method, samples_as_queries
from optlik_jax._src.tuning.scores import SCORES, Score

MAX_CANDIDATES = 50_000
_PAPER_STEPS = np.outer([1e-3, 1e-2, 1e-1], np.arange(1, 10)).ravel()
_LOGITS_AT_ONCE = 2**21
# This many radii share one table of distances, which covers the paper's grid.
_RADII_AT_ONCE = 27


class GridResult(NamedTuple):
    """The result of `grid_search`.

    Attributes:
        classifier: the given classifier with the best radius, on all its samples.
        scores: the mean score over the folds: `[R]` for a shared radius, and `[R] * C` for one
            per class, where `scores[i, j]` has `radii[i]` for class 0 and `radii[j]` for class 1.
        radii: `[R]`, the values tried.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(1.0), ol.Samples(np.arange(8.0), [0, 1] * 4))
        >>> result = ol.grid_search(clf, [0.1, 1.0], folds=2)
        >>> print(result.radii, result.scores.shape)
        [0.1 1. ] (2,)
    """

    classifier: Classifier
    scores: np.ndarray
    radii: np.ndarray


def grid_search(
    clf: Classifier,
    radii: ArrayLike | None = None,
    *,
    folds: int | Iterable[tuple[ArrayLike, ArrayLike]] = 5,
    score: Score = "roc_auc",
) -> GridResult:
    """Chooses the radius, or the bandwidth, with the best cross-validated score.

    A scalar radius stays shared. With one per class every combination is scored, up to 50,000 of
    them. Each radius is computed once for each fold.

    Args:
        clf: the classifier to start from. Its prior and temperature are kept.
        radii: `[R]`. The default is the paper's 27 values: `g * sqrt(m)`, or `sqrt(m) / g` for a
            bandwidth, with `g` in `{1, ..., 9} x {0.001, 0.01, 0.1}`.
        folds: a number of stratified, unshuffled folds, or pairs of training and test indices.
        score: `"roc_auc"`, `"average_precision"`, `"accuracy"`, or `"log_loss"`, of which the
            lowest wins. With more than two classes the first two average over the classes.

    Returns:
        A `GridResult`, with the fields `classifier`, `scores` and `radii`.

    Example:
        >>> samples = ol.Samples(np.arange(20.0), np.arange(20) // 10)
        >>> clf = ol.Classifier(ol.Wasserstein([1.0, 1.0]), samples)
        >>> ol.grid_search(clf, [0.01, 0.1, 1.0], folds=2).scores.shape
        (3, 3)
    """
    check_classifier(clf)
    require_unsharded(clf.samples)
    checks.require_option(score, "score", SCORES)
    method, samples = clf.method, clf.samples
    if not parameters.has_radius(method):
        raise TypeError(f"{type(method).__name__} has no radius to search. Use tune instead.")
    require_precision(method, samples)
    radii = _checked_radii(method, radii, num_features(samples))
    per_class = parameters.has_radius_per_class(method)
    shape = (len(radii),) * (samples.num_classes if per_class else 1)
    if math.prod(shape) > MAX_CANDIDATES or len(shape) > 16:
        raise ValueError(
            f"The grid has {len(radii)}^{len(shape)} candidates, and the limit is "
            f"{MAX_CANDIDATES:,}. Use tune, which learns the radii by gradient descent, or give "
            "the classifier one shared radius."
        )
    candidates = np.indices(shape).reshape(len(shape), -1).T

    splits = _splits(folds, np.asarray(samples.labels), np.asarray(samples.weights))
    test_size = max(len(test) for _, test in splits)
    by_fold = np.array(
        [_score_fold(clf, radii, candidates, score, *split, test_size) for split in splits]
    )
    by_fold = by_fold[~np.isnan(by_fold).all(1)]
    if not len(by_fold):
        raise ValueError(f"No fold has test rows of two classes, which score={score!r} needs.")
    scores = by_fold.mean(0)
    best = radii[candidates[np.nanargmin(scores) if score == "log_loss" else np.nanargmax(scores)]]
    best = checks.to_device(best.reshape(parameters.radius_of(method).shape))
    tuned = replace(clf, method=parameters.with_radius(method, best))
    return GridResult(placed_like(samples.points, tuned), scores.reshape(shape), radii)


def _paper_grid(method: Method, num_features: int) -> np.ndarray:
    if parameters.metric_of(method) is None:  # A divergence between Gaussians grows with them.
        return _PAPER_STEPS * num_features
    if parameters.radius_name(method) == "bandwidth":
        return num_features**0.5 / _PAPER_STEPS
    return _PAPER_STEPS * num_features**0.5


def _checked_radii(method: Method, radii: ArrayLike | None, features: int) -> np.ndarray:
    radii = _paper_grid(method, features) if radii is None else radii
    radii = np.asarray(checks.as_floats(radii, "radii"))
    if radii.ndim != 1 or radii.size == 0:
        raise ValueError(f"radii must have shape [R] with R >= 1, got {radii.shape}.")
    checks.require(
        np.asarray(parameters.is_valid_radius(method, radii)),
        radii,
        "radii",
        "valid for the method",
    )
    return radii


def _splits(
    folds: int | Iterable[tuple[ArrayLike, ArrayLike]], labels: np.ndarray, weights: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Gives training and test indices. Rows of weight 0 are never tested."""
    if isinstance(folds, Iterable):
        splits = [tuple(_checked_indices(rows, len(labels)) for rows in pair) for pair in folds]
    else:
        count, rows = checks.as_count(folds, "folds", minimum=2), np.flatnonzero(weights)
        if count > len(rows):
            raise ValueError(f"folds is {count}, but there are only {len(rows)} samples.")
        fold_of = _stratify(labels[rows], count)
        splits = [(rows[fold_of != fold], rows[fold_of == fold]) for fold in range(count)]
    if not splits or any(len(s) != 2 or not all(weights[rows].any() for rows in s) for s in splits):
        raise ValueError("folds must hold (train, test) pairs, with samples on both sides of each.")
    return [(train, test[weights[test] > 0]) for train, test in splits]


def _checked_indices(rows: ArrayLike, num_rows: int) -> np.ndarray:
    rows = np.asarray(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise TypeError(f"folds must hold vectors of row indices, got {rows.dtype} {rows.shape}.")
    checks.require((rows >= 0) & (rows < num_rows), rows, "folds", f"indices below {num_rows}")
    return rows.astype(np.intp)


def _stratify(labels: np.ndarray, count: int) -> np.ndarray:
    """The fold of each row: consecutive runs of each class, sized as scikit-learn sizes them."""
    fold_of, dealt = np.empty(len(labels), int), 0
    for first in np.sort(np.unique(labels, return_index=True)[1]):
        members = np.flatnonzero(labels == labels[first])
        fold_of[members] = np.sort((dealt + np.arange(len(members))) % count)
        dealt += len(members)
    return fold_of


def _score_fold(
    clf: Classifier,
    radii: np.ndarray,
    candidates: np.ndarray,
    score: str,
    train: np.ndarray,
    test: np.ndarray,
    test_size: int,
) -> np.ndarray:
    # Zero weights and repeated queries give every fold the same shapes, so one compilation serves.
    labels, weights = np.asarray(clf.samples.labels), np.asarray(clf.samples.weights)
    training_weights = weights * np.bincount(train, minlength=len(weights)).astype(weights.dtype)
    training = replace(without_names(clf.samples), weights=training_weights)
    found = _log_likelihoods(Model(clf.method, training), np.resize(test, test_size), radii)
    table = np.asarray(found, np.float64)[: len(test)] / float(clf.temperature)
    with np.errstate(divide="ignore"):
        log_prior = np.log(np.asarray(clf.prior, np.float64))

    def of_candidates(chosen: np.ndarray) -> np.ndarray:
        logits = log_prior + table[:, chosen, np.arange(len(log_prior))].swapaxes(0, 1)
        logits = np.where(np.isneginf(logits).all(-1, keepdims=True), log_prior, logits)
        return SCORES[score](logits, labels[test], weights[test].astype(np.float64))

    pieces = 1 + len(candidates) * len(test) * len(log_prior) // _LOGITS_AT_ONCE
    chunks = np.array_split(candidates, min(pieces, len(candidates)))
    return np.concatenate([of_candidates(chunk) for chunk in chunks])


@jit_with_promotion()
def _log_likelihoods(model: Model, rows: AnyArray, radii: AnyArray) -> Array:
    """`[rows, R, C]`. A class depends on its own radius alone, so this covers every combination."""

    def at_every_radius(
        method: Method, samples: SampleArrays, state: PyTree, batch: Batch
    ) -> Array:
        def at_radius(radius: Array) -> Array:
            return parameters.with_radius(method, radius).log_likelihood(samples, state, batch)

        batch_size = min(_RADII_AT_ONCE, len(radii))
        return lax.map(at_radius, jnp.asarray(radii), batch_size=batch_size).swapaxes(0, 1)

    return call_method(model, at_every_radius, Batch(samples_as_queries(model)[rows]))
