"""Chooses the settings of the metric for embeddings, by the log loss of held-out rows.

A trial embeds the rows as `Projected` would, but with directions and scores that were fitted
without the fold that is held out. Those coordinates are then compared by plain `L2`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from tqdm import tqdm

from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.data.resizing import to_standard_size
from optlik_jax._src.data.samples import build_samples
from optlik_jax._src.fitting.embeddings import vectors
from optlik_jax._src.fitting.embeddings.vectors import Directions, Scores
from optlik_jax._src.fitting.penalties import Penalties
from optlik_jax._src.fitting.rows import TrainingRows, folds_of
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier, unprepared
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.angular import CHARGE, radius_that_moves
from optlik_jax._src.metrics.embedding import unit_length
from optlik_jax._src.metrics.norms import L2
from optlik_jax._src.tuning import scan
from optlik_jax._src.tuning.evaluation import Evaluation
from optlik_jax._src.tuning.held_out import HeldOutRows
from optlik_jax._src.tuning.objective import Objective

# With this power of their variance as weights, weak directions fade and are not just cut off.
EMPHASIS = 0.25
# The settings that are tried, in order: the numbers of directions, the shares of the squared
# distance that the class scores take, and the rows that move.
_DIRECTIONS = (96, 192, 384, 768)
_SCORE_SHARES = (0.3, 0.5)
_MOVING_ROWS = (3, 10, 40, 160)
# More directions and rows cost time, and emphasis and scores favour the known classes over any that
# are added later. So each has to cut the loss by this share, and by this much more.
_LEAST_GAIN = 0.01
_LEAST_DIFFERENCE = 0.002
# Folds are held out until they have this many rows, and one has at most twice as many. More choose
# no better.
_HELD_OUT_ROWS = 1200
_BATCH_SIZES = (64, 128, 256)
# Lists of this length reach well past the first radius, so the descent seldom sorts again.
_LIST_LENGTH = 24


class Settings(NamedTuple):
    """What the search chooses.

    Attributes:
        directions: how many of the main directions are kept.
        emphasis: the power of its variance by which each is weighted.
        score_share: the share of the squared distance that the class scores take.
        radius: that of every class.
    """

    directions: int
    emphasis: float
    score_share: float
    radius: float


class Trial(NamedTuple):
    """Some settings, their best temperature and its loss, and the distances that they gave."""

    settings: Settings
    start: scan.Start
    evaluation: Evaluation


class _Fold(NamedTuple):
    """Some held-out rows, by position, and the other folds' rows with their directions."""

    held_out: Int[np.ndarray, " held_out"]
    kept: Int[np.ndarray, " kept"]
    directions: Directions


# The directions of all the rows, and their scores, each at unit length. There may be no scores.
_Parts = tuple[Float[np.ndarray, "rows directions"], Float[np.ndarray, "rows scores"]]


def best_trial(
    rows: TrainingRows, num_classes: int, penalties: Penalties, rng: np.random.Generator, bar: tqdm
) -> Trial | None:
    """Starts from the plainest metric, and keeps each change that pays.

    Returns:
        The best trial, or None if no row can be held out.
    """
    fold_of_row = folds_of(rows)
    folds = _held_out_folds(rows, fold_of_row, rng)
    if not folds:
        return None
    trial_of = _bind_trials(rows, num_classes, fold_of_row, folds, penalties)

    def tried(settings: Settings) -> Trial:
        bar.update()
        return trial_of(settings)

    def pays(trial: Trial, best: Trial) -> bool:
        return trial.start.loss < (1 - _LEAST_GAIN) * best.start.loss - _LEAST_DIFFERENCE

    def improved(best: Trial, name: str, values: Iterable[float]) -> Trial:
        for value in values:
            trial = tried(best.settings._replace(**{name: value}))  # type: ignore[arg-type]
            if not pays(trial, best):
                break
            best = trial
        return best

    radii = _radii(rows)
    best = tried(Settings(_DIRECTIONS[0], emphasis=0, score_share=0, radius=radii[0]))
    best = improved(best, "directions", [n for n in _DIRECTIONS[1:] if n // 2 < rows.x.shape[1]])
    emphasised = tried(best.settings._replace(emphasis=EMPHASIS))
    # Emphasis and scores often pay only together, so the pair is tried even if emphasis does not.
    scored = improved(emphasised, "score_share", _SCORE_SHARES)
    best = scored if pays(scored, best) else improved(best, "score_share", _SCORE_SHARES)
    return improved(best, "radius", radii[1:])


def _radii(rows: TrainingRows) -> list[float]:
    """Returns the radii at which about `_MOVING_ROWS` move."""
    sizes = np.bincount(rows.labels)
    usual_size = np.square(sizes).sum() / sizes.sum()  # That of a random row's class.
    return np.unique(radius_that_moves(np.array(_MOVING_ROWS) / usual_size)).tolist()


def _held_out_folds(
    rows: TrainingRows, fold_of_row: Int[np.ndarray, " rows"], rng: np.random.Generator
) -> list[_Fold]:
    """Holds out enough folds, but for those of their rows whose class would then be empty."""
    folds: list[_Fold] = []
    for fold in np.unique(fold_of_row):
        kept = np.flatnonzero(fold_of_row != fold)
        held_out = np.flatnonzero((fold_of_row == fold) & np.isin(rows.labels, rows.labels[kept]))
        if len(held_out) and sum(len(fold.held_out) for fold in folds) < _HELD_OUT_ROWS:
            held_out = rng.permutation(held_out)[: 2 * _HELD_OUT_ROWS]
            folds.append(_Fold(held_out, kept, vectors.main_directions(rows.take(kept))))
    return folds


def _bind_trials(
    rows: TrainingRows,
    num_classes: int,
    fold_of_row: Int[np.ndarray, " rows"],
    folds: list[_Fold],
    penalties: Penalties,
) -> Callable[[Settings], Trial]:
    """Does what all trials share, and returns a function from settings to their trial."""
    # Every trial is padded to one width, so that they share a compiled program. The last coordinate
    # is 0 for samples, and carries the charge for queries.
    width = rows.x.shape[1] + min(num_classes, vectors.MAX_SCORES) + 1
    clf = _classifier_without_points(rows, num_classes, width)
    objective = _objective_without_points(rows, fold_of_row, folds, penalties, clf)

    @functools.lru_cache(maxsize=1)
    def parts_by_fold(directions: int, emphasis: float, has_scores: bool) -> list[_Parts]:
        projections = [fold.directions.projection(directions, emphasis) for fold in folds]
        return [_parts(rows, f, p, has_scores) for f, p in zip(folds, projections, strict=True)]

    def trial_of(settings: Settings) -> Trial:
        parts = parts_by_fold(settings.directions, settings.emphasis, settings.score_share > 0)
        views = [
            _coordinates(part, settings.score_share, clf.samples.points.shape) for part in parts
        ]
        x = np.concatenate([view[fold.held_out] for view, fold in zip(views, folds, strict=True)])
        x[:, -1] = np.sqrt(CHARGE)
        embedded = dataclasses.replace(
            objective, rows=objective.rows._replace(x=x), views=jax.device_put(views)
        )
        evaluation = Evaluation(scan.at_radius(clf, settings.radius), embedded, _LIST_LENGTH)
        return Trial(settings, scan.best_start(evaluation, None, ("temperature",)), evaluation)

    return trial_of


def _classifier_without_points(
    rows: TrainingRows, num_classes: int, width: int
) -> PreparedClassifier:
    """Returns the rows' labels and weights as a classifier. Each fold brings its own points."""
    points = np.zeros((len(rows.x), width), np.float32)
    samples = build_samples(points, rows.labels, rows.weights.astype(np.float32), num_classes)
    method = Wasserstein(np.ones(num_classes, np.float32), L2())
    return unprepared(Classifier(method, to_standard_size(samples)))


def _objective_without_points(
    rows: TrainingRows,
    fold_of_row: Int[np.ndarray, " rows"],
    folds: list[_Fold],
    penalties: Penalties,
    clf: PreparedClassifier,
) -> Objective:
    """Returns the loss of the held-out rows, each of which sees no row of its own fold."""
    positions = np.concatenate([fold.held_out for fold in folds])
    sizes = [len(fold.held_out) for fold in folds]
    held_out = rows.take(positions)
    return Objective(
        rows=HeldOutRows(held_out.x, held_out.labels, held_out.weights, positions),
        loss=penalties.loss(len(positions)),
        batch_size=next((n for n in _BATCH_SIZES if n >= max(sizes)), _BATCH_SIZES[-1]),
        groups=pad_rows(fold_of_row, len(clf.samples.points)),
        folds=np.repeat(np.arange(len(folds)), sizes),
    )


def _parts(
    rows: TrainingRows,
    fold: _Fold,
    projection: Float[np.ndarray, "components directions"],
    has_scores: bool,
) -> _Parts:
    directions = unit_length(rows.x @ projection)
    scores = Scores.none(projection.shape[1])
    if has_scores:
        scores = Scores.fit(directions[fold.kept], rows.take(fold.kept))
    return directions, scores.of(directions)


def _coordinates(
    parts: _Parts, score_share: float, shape: tuple[int, ...]
) -> Float[np.ndarray, "samples width"]:
    """Weighs the two parts by their shares, and pads them with zeros to a shape."""
    directions, scores = parts
    weighted = np.hstack([(1 - score_share) ** 0.5 * directions, score_share**0.5 * scores])
    coordinates = np.zeros(shape, np.float32)
    coordinates[: len(weighted), : weighted.shape[1]] = weighted
    return coordinates
