"""The last stages of `fit`: a scan over radii, then gradient descent on the held-out log loss."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from tqdm import tqdm

from optlik_jax._src.core import backend
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.resizing import to_standard_size
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier, unprepared
from optlik_jax._src.methods.base import Method
from optlik_jax._src.tuning import start
from optlik_jax._src.tuning.descent import Change, Descent
from optlik_jax._src.tuning.objective import Objective, leave_one_out_rows
from optlik_jax._src.tuning.start import Start
from optlik_jax._src.tuning.tune import learnable

# The steps see this many rows in all, if that takes no more terms of distances than are allowed.
_SEEN_ROWS, _TERMS_A_PAIR = 51_200, 80_000
_FEWEST_STEPS, _MOST_STEPS = 64, 240
_SCANNED_ROWS, _SCANNED_RADII = 1024, 6
# A scan whose loss is above this share of the prior's has found nothing. Then scales are sought
# at a radius that moves about this many rows.
_LOST, _LOCAL_ROWS = 0.97, 5


class Penalties(NamedTuple):
    """Each is divided by the number of rows, so it weakens as the data grows."""

    scales: float = 3.0
    radii: float = 5.0
    # Keeps the temperature from falling to 0 when the classes separate.
    label_smoothing: float = 1.0


@dataclasses.dataclass(frozen=True)
class Training:
    """A classifier with what is needed to improve it.

    Attributes:
        given: where it starts.
        descent: what is learned, and on which rows.
        probe: the rows of a scan.
        steps: the length of a descent.
        typical_distance: gives the unit of the radii for a classifier.
    """

    given: PreparedClassifier
    descent: Descent
    probe: Objective
    steps: int
    typical_distance: Callable[[PreparedClassifier, np.ndarray], float]
    rng: np.random.Generator
    bar: tqdm

    @classmethod
    def of(
        cls,
        method: Method,
        samples: Samples,
        rows: TrainingRows,
        views: Sequence[np.ndarray] | None,
        penalties: Penalties,
        typical_distance: Callable[[PreparedClassifier, np.ndarray], float],
        rng: np.random.Generator,
        bar: tqdm,
    ) -> Self:
        """Sets up training on samples. With `views`, those are each fold's points instead."""
        clf, count = Classifier(method, to_standard_size(samples)), rows.effective_count()
        size, width = len(clf.samples.points), rows.x.shape[1]
        held_out = leave_one_out_rows(samples, rows.groups)
        folds = None if rows.folds is None else rows.folds[held_out.left_out]
        if views is not None:
            held_out = held_out._replace(x=rows.x[held_out.left_out].astype(held_out.x.dtype))
            views = [jax.device_put(np.pad(v, ((0, size - len(v)), (0, 0)), "edge")) for v in views]
        groups = (
            None
            if rows.groups is None
            else np.pad(rows.groups, (0, size - len(rows.groups)), "edge")
        )

        terms = _TERMS_A_PAIR * backend.holding(samples.points).step_pairs
        seen = min(_SEEN_ROWS, terms // (size * width))
        batch = 128 if size <= 2048 else 512 if size > 4096 and seen >= 512 * _FEWEST_STEPS else 256
        steps = int(np.clip(seen // batch, _FEWEST_STEPS, _MOST_STEPS))
        loss = Partial(_smoothed_log_loss, penalties.label_smoothing / count)
        objective = Objective(held_out, loss, batch, groups, folds, views)
        penalty = Partial(_penalty, penalties.scales / count, penalties.radii / count)
        descent = Descent(learnable(clf), objective, penalty, pace=min(100 / steps, 1) ** 0.5)
        probe = start.probe_of(
            objective, min(_SCANNED_ROWS, max(seen // 24, 256)), samples.num_classes, rng
        )
        return cls(unprepared(clf), descent, probe, steps, typical_distance, rng, bar)

    def at_radii(
        self, clf: PreparedClassifier, multiples: Sequence[float]
    ) -> list[PreparedClassifier]:
        """The classifier at these multiples of the typical distance, if it has a radius."""
        if clf.method.radius_field is None:
            return [clf]
        unit = self.typical_distance(clf, self.descent.objective.rows.x)
        return [start.with_radius(clf, unit * multiple) for multiple in multiples]

    def scan(self, clf: PreparedClassifier) -> Start:
        """The best of a few radii, with its temperature and prior."""
        multiples = np.geomspace(0.3, 0.3 / len(self.descent.objective), _SCANNED_RADII)
        candidates = self.at_radii(clf, multiples.tolist())
        return start.best_start(candidates, self.probe, self.descent.learn, self.descent.judge(clf))

    def descend(self, first: Start, hold: tuple[str, ...] = ()) -> PreparedClassifier:
        """Takes the steps."""
        return self.descent.run(first, self.steps, self.rng, self.bar, hold)[0]


def search_scales(training: Training, first: Start, num_columns: int) -> Start:
    """Looks for fine structure that noise columns hide at every radius.

    The temperature then rises until no gradient is left, so this first learns the scales at a small
    radius and a fixed temperature.
    """
    given, rows, count = training.given, training.probe.rows, len(training.descent.objective)
    guessing = -np.average(np.log(np.asarray(given.prior)[rows.labels]), weights=rows.weights)
    metric = given.method.learnable_metric()
    has_scales = metric is not None and metric.changes_only_scales
    if not (has_scales and first.loss > _LOST * guessing and count > 20 * num_columns):
        return first
    training.bar.total = 2 * training.steps
    (local,) = training.at_radii(given, [_LOCAL_ROWS / count])
    sharp = start.sharpened(local, training.probe, 0.5, training.descent.judge(local))
    explored = training.descend(sharp, hold=("radius", "class_radius", "temperature"))
    second = training.scan(replace(given, method=explored.method))
    # The Bayesian information criterion, since scales can be fitted to pure noise too.
    return second if count * (first.loss - second.loss) > num_columns * np.log(count) / 2 else first


def _smoothed_log_loss(smoothing: Array, logits: Array, labels: Array) -> Array:
    own = jax.nn.one_hot(labels, logits.shape[1], dtype=logits.dtype)
    targets = (1 - smoothing) * own + smoothing / logits.shape[1]
    return -(targets * jax.nn.log_softmax(logits)).sum(1)


def _penalty(on_metric: Array, on_radii: Array, method: Method, change: Change) -> Array:
    total = on_radii * jax.numpy.square(change.get("class_radius", 0.0)).sum()
    if "metric" in change:
        total += on_metric * method.learnable_metric().penalty(change["metric"])
    return total
