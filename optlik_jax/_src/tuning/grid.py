"""The paper's search over a grid of radii, by stratified cross-validation."""

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.core.types import ArrayLike
from optlik_jax._src.data.samples import num_features, require_original_labels, require_unsharded
from optlik_jax._src.inference.classifier import Classifier, unprepared
from optlik_jax._src.inference.models import check_classifier
from optlik_jax._src.methods import parameters
from optlik_jax._src.methods.base import Method
from optlik_jax._src.runtime.inputs import read_own_samples, require_precision
from optlik_jax._src.staging.placement import placed_like
from optlik_jax._src.tuning.folds import consecutive_folds
from optlik_jax._src.tuning.held_out import HeldOutRows, Minibatch, for_holding_out
from optlik_jax._src.tuning.likelihoods import Likelihoods
from optlik_jax._src.tuning.scores import SCORES, Score

Indices: TypeAlias = Int[np.ndarray, " _"]

# More combinations than this take minutes to score. NumPy limits the axes of their array.
_MAX_CANDIDATES = 50_000
_MAX_AXES = 16
_PAPER_STEPS = np.outer([1e-3, 1e-2, 1e-1], np.arange(1, 10)).ravel()
# The logits that are scored at once: 16 MiB of float64.
_LOGITS_AT_ONCE = 2**21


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
    scores: Float[np.ndarray, "..."]
    radii: Float[np.ndarray, " radii"]


@with_standard_promotion
def grid_search(
    clf: Classifier,
    radii: ArrayLike | None = None,
    *,
    folds: int | Iterable[tuple[ArrayLike, ArrayLike]] = 5,
    score: Score = "roc_auc",
) -> GridResult:
    """Chooses the radius, or the bandwidth, with the best cross-validated score.

    A scalar radius stays shared. With one per class every combination is scored, up to 50,000 of
    them. A class depends on its own radius alone, so each radius is computed once for each fold.

    Args:
        clf: the classifier to start from. Its prior and temperature are kept.
        radii: `[R]`. The default is the paper's 27 values: `g * sqrt(m)`, or `sqrt(m) / g` for a
            bandwidth, with `g` in `{1, ..., 9} x {0.001, 0.01, 0.1}`.
        folds: a number of stratified, unshuffled folds, in which copies of a row stay together.
            Or pairs of training and test indices.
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
    method = clf.method
    samples = clf.samples
    if not parameters.has_radius(method):
        raise TypeError(f"{type(method).__name__} has no radius to search. Use tune instead.")
    require_precision(method, samples)
    require_original_labels(samples)
    radii = _checked_radii(method, radii, num_features(samples))
    per_class = parameters.has_radius_per_class(method)
    shape = (len(radii),) * (samples.num_classes if per_class else 1)
    if math.prod(shape) > _MAX_CANDIDATES or len(shape) > _MAX_AXES:
        raise ValueError(
            f"The grid has {len(radii)}^{len(shape)} candidates, and the limit is "
            f"{_MAX_CANDIDATES:,}. Use tune, which learns the radii by gradient descent, or give "
            "the classifier one shared radius."
        )
    candidates = np.indices(shape).reshape(len(shape), -1).T

    seen = for_holding_out(clf, "Use tune, with rows that fit did not see as its validation.")
    if isinstance(folds, Iterable):  # Those name the rows as they are.
        seen = clf
    samples = seen.samples
    labels = np.asarray(samples.labels)
    weights = np.asarray(samples.weights, np.float64)
    rows = HeldOutRows(read_own_samples(method, samples), labels, weights, None)
    splits = _splits(folds, labels, weights)
    # Hidden samples and padded queries give every fold the same shapes, so one compilation serves.
    batch_size = max(len(test) for _, test in splits)
    by_fold = np.empty((len(splits), len(candidates)))
    for fold, (train, test) in enumerate(splits):
        tested = rows.take(test)
        batch = Minibatch.of(tested, batch_size).seeing(np.bincount(train, minlength=len(labels)))
        tables = Likelihoods(unprepared(seen), [batch]).at_radii(radii, 0)[:, : len(test)]
        by_fold[fold] = _score_candidates(clf, tables, candidates, tested, score)

    by_fold = by_fold[~np.isnan(by_fold).all(1)]
    if not len(by_fold):
        raise ValueError(f"No fold has test rows of two classes, which score={score!r} needs.")
    scores = by_fold.mean(0)
    winner = np.nanargmin(scores) if score == "log_loss" else np.nanargmax(scores)
    best = checks.to_device(radii[candidates[winner]].reshape(parameters.radius_of(method).shape))
    tuned = replace(clf, method=parameters.with_radius(method, best))
    tuned = checks.unshared(placed_like(clf.samples.points, tuned))
    return GridResult(tuned, scores.reshape(shape), radii)


def _paper_grid(method: Method, num_features: int) -> Float[np.ndarray, " radii"]:
    if parameters.metric_of(method) is None:  # A divergence between Gaussians grows with them.
        return _PAPER_STEPS * num_features
    if parameters.radius_name(method) == "bandwidth":
        return num_features**0.5 / _PAPER_STEPS
    return _PAPER_STEPS * num_features**0.5


def _checked_radii(
    method: Method, radii: ArrayLike | None, features: int
) -> Float[np.ndarray, " radii"]:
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
    folds: int | Iterable[tuple[ArrayLike, ArrayLike]],
    labels: Int[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> list[tuple[Indices, Indices]]:
    """Returns the training and the test rows of each fold. Rows of weight 0 are never tested."""
    if isinstance(folds, Iterable):
        splits = [tuple(_checked_indices(rows, len(labels)) for rows in pair) for pair in folds]
    else:
        num_folds = checks.as_count(folds, "folds", minimum=2)
        used = np.flatnonzero(weights)
        if num_folds > len(used):
            raise ValueError(f"folds is {num_folds}, but there are only {len(used)} samples.")
        fold_of = consecutive_folds(labels[used], num_folds)
        splits = [(used[fold_of != fold], used[fold_of == fold]) for fold in range(num_folds)]

    def is_usable(split: tuple[Indices, ...]) -> bool:
        return len(split) == 2 and all(weights[rows].any() for rows in split)

    if not splits or not all(map(is_usable, splits)):
        raise ValueError("folds must hold (train, test) pairs, with samples on both sides of each.")
    return [(train, test[weights[test] > 0]) for train, test in splits]


def _checked_indices(rows: ArrayLike, num_rows: int) -> Indices:
    rows = np.asarray(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise TypeError(f"folds must hold vectors of row indices, got {rows.dtype} {rows.shape}.")
    checks.require((rows >= 0) & (rows < num_rows), rows, "folds", f"indices below {num_rows}")
    return rows.astype(np.intp)


def _score_candidates(
    clf: Classifier,
    tables: Float[np.ndarray, "radii rows classes"],
    candidates: Int[np.ndarray, " candidates #classes"],
    rows: HeldOutRows,
    score: Score,
) -> Float[np.ndarray, " candidates"]:
    """Scores one fold. A candidate names, for each class, the table to take its column from."""
    by_row = tables.swapaxes(0, 1).astype(np.float64) / float(clf.temperature)
    with np.errstate(divide="ignore"):
        log_prior = np.log(np.asarray(clf.prior, np.float64))
    classes = np.arange(len(log_prior))

    def scores_of(chunk: Int[np.ndarray, " chunk #classes"]) -> Float[np.ndarray, " chunk"]:
        logits = log_prior + by_row[:, chunk, classes].swapaxes(0, 1)
        logits = np.where(np.isneginf(logits).all(-1, keepdims=True), log_prior, logits)
        return np.asarray(SCORES[score](logits, rows.labels, rows.weights))

    num_chunks = ceil_div(len(candidates) * tables[0].size, _LOGITS_AT_ONCE)
    chunks = np.array_split(candidates, min(num_chunks, len(candidates)))
    return np.concatenate([scores_of(chunk) for chunk in chunks])
