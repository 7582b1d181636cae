"""Evaluates one setting of the metric for embeddings, by the log loss of held-out rows.

A trial embeds the rows as `ProjectedByClass` would, but with directions and scores that were fitted
without the fold that is held out. Those coordinates are then compared by plain `L2`.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.data.resizing import to_standard_size
from optlik_jax._src.data.samples import build_samples
from optlik_jax._src.fitting.embeddings.directions import Directions, class_means, main_directions
from optlik_jax._src.fitting.embeddings.scores import Regression, length_line
from optlik_jax._src.fitting.penalties import Penalties
from optlik_jax._src.fitting.rows import TrainingRows, folds_of
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier, unprepared
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import CHARGE, factors_between
from optlik_jax._src.metrics.embedding import unit_length
from optlik_jax._src.metrics.norms import L2
from optlik_jax._src.tuning import scan
from optlik_jax._src.tuning.evaluation import Evaluation
from optlik_jax._src.tuning.held_out import HeldOutRows
from optlik_jax._src.tuning.objective import Objective

# Folds are held out until they have this many rows, and one has at most twice as many. More choose
# no better. Each row costs a logit for every class, so many classes get fewer, down to one batch.
_HELD_OUT_ROWS = 1200
_HELD_OUT_LOGITS = 2**19
_BATCH_SIZES = (64, 128, 256)
# Lists of this length reach well past the first radius, so the descent seldom sorts again.
_LIST_LENGTH = 24


class Settings(NamedTuple):
    """What the search chooses.

    Attributes:
        radius: that of every class.
        directions: how many of the main directions are kept.
        emphasis: the power of its variance by which each is weighted.
        score_share: the share of the squared distance that the class scores take.
        length_weight: see `length_line`.
    """

    radius: float
    directions: int
    emphasis: float = 0
    score_share: float = 0
    length_weight: float = 0


class Trial(NamedTuple):
    """Some settings, their best temperature and its loss, and the distances that they gave."""

    settings: Settings
    start: scan.Start
    evaluation: Evaluation

    def row_losses(self) -> Float[np.ndarray, " held_out"]:
        """Returns the loss of each held-out row."""
        return self.evaluation.losses(self.start.clf)


class Fold(NamedTuple):
    """Some held-out rows, by position, and the other folds' rows with their directions."""

    held_out: Int[np.ndarray, " held_out"]
    kept: Int[np.ndarray, " kept"]
    directions: Directions


class _View(NamedTuple):
    """All the rows as one fold's metric sees them. There may be no columns of scores."""

    directions: Float[np.ndarray, "rows directions"]
    scores: Float[np.ndarray, "rows scores"]


def held_out_folds(rows: TrainingRows, rng: np.random.Generator) -> list[Fold]:
    """Holds out enough folds, but for those of their rows whose class would then be empty."""
    fold_of_row = folds_of(rows)
    affordable_rows = _HELD_OUT_LOGITS // (rows.labels.max() + 1)
    enough_rows = np.clip(affordable_rows, _BATCH_SIZES[-1], _HELD_OUT_ROWS)
    folds: list[Fold] = []
    for fold in np.unique(fold_of_row):
        kept = np.flatnonzero(fold_of_row != fold)
        held_out = np.flatnonzero((fold_of_row == fold) & np.isin(rows.labels, rows.labels[kept]))
        if len(held_out) and sum(len(fold.held_out) for fold in folds) < enough_rows:
            held_out = rng.permutation(held_out)[: 2 * enough_rows]
            folds.append(Fold(held_out, kept, main_directions(rows.take(kept))))
    return folds


class Trials:
    """Holds what all the trials on some rows share.

    Attributes:
        rows: centred, along their principal axes, and sorted by class.
        log_lengths: those of the rows as they came.
    """

    def __init__(
        self,
        rows: TrainingRows,
        log_lengths: Float[np.ndarray, "rows 1"],
        num_classes: int,
        folds: list[Fold],
        penalties: Penalties,
        rng: np.random.Generator,
    ) -> None:
        self.rows = rows
        self.log_lengths = log_lengths
        self._folds = folds
        self._rng = rng
        # Every trial is padded to one width, so that they share a compiled program. The last
        # coordinate is 0 for samples, and carries the charge for queries.
        self._clf = _classifier_without_points(rows, num_classes, rows.x.shape[1] + 1)
        self._objective = _objective_without_points(rows, folds, penalties, self._clf)
        # Successive trials mostly differ in weights alone, so the last views are kept.
        self._views_made_for: tuple[int, float, bool] | None = None
        self._views: list[_View] = []

    def run(self, settings: Settings) -> Trial:
        """Evaluates the metric that has these settings."""
        needs = (settings.directions, settings.emphasis, settings.score_share > 0)
        if needs != self._views_made_for:
            self._views = [self._view(fold, *needs) for fold in self._folds]
            self._views_made_for = needs

        points = [(1 - settings.score_share) ** 0.5 * view.directions for view in self._views]
        factors = [
            self._class_factors(fold, view, settings)
            for fold, view in zip(self._folds, self._views, strict=True)
        ]
        return self._evaluate(settings, points, np.concatenate(factors))

    def run_on(self, points: Float[np.ndarray, "rows components"], settings: Settings) -> Trial:
        """Evaluates other coordinates of the rows as they are, at the radius of some settings."""
        factors = np.ones((len(self._objective), self._clf.samples.num_classes), np.float32)
        return self._evaluate(settings, [points] * len(self._folds), factors)

    def _view(self, fold: Fold, num_directions: int, emphasis: float, has_scores: bool) -> _View:
        directions = unit_length(self.rows.x @ fold.directions.projection(num_directions, emphasis))
        if not has_scores:
            return _View(directions, directions[:, :0])
        regression = Regression.fit(self.rows._replace(x=directions).take(fold.kept), self._rng)
        return _View(directions, regression.scores(directions))

    def _class_factors(
        self, fold: Fold, view: _View, settings: Settings
    ) -> Float[np.ndarray, "held_out classes"]:
        """Compares the scores of a fold's held-out rows with the class means of its kept ones."""
        kept = self.rows._replace(x=self.log_lengths).take(fold.kept)
        slope, offset = length_line(kept.x, kept, settings.length_weight).tolist()
        class_scores = (settings.score_share / CHARGE) ** 0.5 * view.scores
        scores = np.hstack([class_scores, slope * (self.log_lengths - offset)])

        means = np.zeros((self._clf.samples.num_classes, scores.shape[1]), np.float32)
        means[np.unique(kept.labels)] = class_means(scores[fold.kept], kept.labels, kept.weights)
        return factors_between(scores[fold.held_out], means)

    def _evaluate(
        self,
        settings: Settings,
        points_by_fold: list[Float[np.ndarray, "rows coordinates"]],
        class_factors: Float[np.ndarray, "held_out classes"],
    ) -> Trial:
        views = [_padded(points, self._clf.samples.points.shape) for points in points_by_fold]
        x = np.concatenate([v[fold.held_out] for v, fold in zip(views, self._folds, strict=True)])
        x[:, -1] = np.sqrt(CHARGE)
        rows = self._objective.rows._replace(x=x, class_factors=class_factors)
        objective = dataclasses.replace(self._objective, rows=rows, views=jax.device_put(views))
        evaluation = Evaluation(scan.at_radius(self._clf, settings.radius), objective, _LIST_LENGTH)
        return Trial(settings, scan.best_start(evaluation, None, ("temperature",)), evaluation)


def _classifier_without_points(
    rows: TrainingRows, num_classes: int, width: int
) -> PreparedClassifier:
    """Returns the rows' labels and weights as a classifier. Each fold brings its own points."""
    points = np.zeros((len(rows.x), width), np.float32)
    samples = build_samples(points, rows.labels, rows.weights.astype(np.float32), num_classes)
    method = Wasserstein(np.ones(num_classes, np.float32), L2())
    return unprepared(Classifier(method, to_standard_size(samples)))


def _objective_without_points(
    rows: TrainingRows, folds: list[Fold], penalties: Penalties, clf: PreparedClassifier
) -> Objective:
    """Returns the loss of the held-out rows, each of which sees no row of its own fold."""
    positions = np.concatenate([fold.held_out for fold in folds])
    sizes = [len(fold.held_out) for fold in folds]
    held_out = rows.take(positions)
    return Objective(
        rows=HeldOutRows(held_out.x, held_out.labels, held_out.weights, positions),
        loss=penalties.loss(len(positions)),
        batch_size=next((n for n in _BATCH_SIZES if n >= max(sizes)), _BATCH_SIZES[-1]),
        groups=pad_rows(folds_of(rows), len(clf.samples.points)),
        folds=np.repeat(np.arange(len(folds)), sizes),
    )


def _padded(
    points: Float[np.ndarray, "rows coordinates"], shape: tuple[int, ...]
) -> Float[np.ndarray, "samples width"]:
    padded = np.zeros(shape, np.float32)
    padded[: len(points), : points.shape[1]] = points
    return padded
