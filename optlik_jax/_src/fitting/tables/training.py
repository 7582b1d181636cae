"""The last stages of `fit`: a scan over radii, then gradient descent on the held-out log loss."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int
from tqdm import tqdm

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.data.resizing import to_standard_size
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.fitting.penalties import Penalties
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier, unprepared
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import chosen_metric, has_radius
from optlik_jax._src.tuning import optimizers, scan
from optlik_jax._src.tuning.descent import Descent
from optlik_jax._src.tuning.held_out import leave_one_out_rows
from optlik_jax._src.tuning.objective import Objective
from optlik_jax._src.tuning.penalty import Penalty
from optlik_jax._src.tuning.scan import Start
from optlik_jax._src.tuning.trainable import keeps_preparation, learnable, zero_params

# These were chosen on the tables and data sets of docs/accuracy.md, for accuracy and for time.
# The steps see this many rows in all, unless their distances would then add up more terms than
# this. Neither depends on the platform, so what is learned does not.
_SEEN_ROWS = 51_200
_MAX_TERMS = 80_000 * 2**20
_MIN_STEPS = 64
_MAX_STEPS = 240
# Beyond this many steps, the learning rate falls as the square root of their number.
_FULL_RATE_STEPS = 100
# The scan tries this many radii, from this share of the typical distance down to where about one
# row moves. It evaluates each on a share of the rows that the steps see, within these bounds.
_SCANNED_RADII = 6
_LARGEST_RADIUS = 0.3
_SCANNED_SHARE = 1 / 24
_MIN_SCANNED_ROWS = 256
_MAX_SCANNED_ROWS = 1024
# A scan whose loss is above this share of the prior's has found nothing. With this many rows for
# each column, scales are then sought at a radius that moves about this many rows, and at a
# temperature at which the logits vary by this much.
_USELESS_SHARE = 0.97
_MIN_ROWS_PER_COLUMN = 20
_LOCAL_ROWS = 5
_LOCAL_LOGIT_SPREAD = 0.5


class Task(NamedTuple):
    """What is trained.

    Attributes:
        method: the method to start from.
        samples: the rows, as that method takes them.
        rows: the same rows. With `views`, each is embedded without its own fold.
        folds: the fold of each row, or None if rows are only left out one at a time.
        views: for each fold, the points of all the rows as embedded without it, or None.
        families: see `Penalties.on_updates`.
    """

    method: Method
    samples: Samples
    rows: TrainingRows
    folds: Int[np.ndarray, " rows"] | None = None
    views: Sequence[Float[np.ndarray, "rows width"]] | None = None
    families: tuple[int, ...] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    """A classifier with what is needed to improve it.

    Attributes:
        initial: where it starts.
        objective: the held-out rows and their loss.
        penalty: what is added to that.
        probe: the rows of a scan.
        steps: the length of a descent.
        compared_rows: those whose distances give the unit of the radii.
        rng: draws the minibatches.
        bar: counts the steps.
    """

    initial: PreparedClassifier
    objective: Objective
    penalty: Penalty
    probe: Objective
    steps: int
    compared_rows: Float[np.ndarray, "rows width"]
    rng: np.random.Generator
    bar: tqdm

    @classmethod
    def of(cls, task: Task, penalties: Penalties, rng: np.random.Generator, bar: tqdm) -> Self:
        """Sets up training, with as many steps as the size of the task allows."""
        clf = Classifier(task.method, to_standard_size(task.samples))
        size = len(clf.samples.points)
        seen_rows = min(_SEEN_ROWS, _MAX_TERMS // (size * task.rows.x.shape[1]))
        batch_size = _batch_size(size, seen_rows)
        steps = int(np.clip(seen_rows // batch_size, _MIN_STEPS, _MAX_STEPS))

        num_rows = task.rows.effective_count()
        objective = _objective(task, penalties.loss(num_rows), batch_size, size)
        scanned_rows = np.clip(
            int(_SCANNED_SHARE * seen_rows), _MIN_SCANNED_ROWS, _MAX_SCANNED_ROWS
        )
        x = objective.rows.x if len(objective) else task.rows.x
        if task.views is not None:  # So that the choice of rows does not follow the columns' order.
            x = x[np.argsort(np.sin(x).sum(1, dtype=np.float64), kind="stable")]
        return cls(
            initial=unprepared(clf),
            objective=objective,
            penalty=penalties.on_updates(num_rows, task.families),
            probe=scan.scanned_rows(objective, int(scanned_rows), clf.samples.num_classes, rng),
            steps=steps,
            compared_rows=x,
            rng=rng,
            bar=bar,
        )

    @property
    def num_rows(self) -> int:
        """How many rows can be held out."""
        return len(self.objective)

    def scan(self, clf: PreparedClassifier) -> Start:
        """Finds the best of a few radii, with its temperature and prior."""
        candidates = [clf]
        if has_radius(clf.method):
            shares = np.geomspace(_LARGEST_RADIUS, _LARGEST_RADIUS / self.num_rows, _SCANNED_RADII)
            radii = scan.typical_distance(clf, self.compared_rows) * shares
            candidates = [scan.at_radius(clf, radius) for radius in radii]
        tables = np.stack([self.log_likelihoods(candidate) for candidate in candidates])
        return scan.best_of(candidates, tables, self.probe.rows, learnable(clf))

    def log_likelihoods(self, clf: PreparedClassifier) -> Float[np.ndarray, "rows classes"]:
        """Evaluates the rows of a scan."""
        return self._descent(clf).log_likelihoods(clf, self.probe)

    def descend(self, first: Start, hold: tuple[str, ...] = ()) -> PreparedClassifier:
        """Takes the steps. The parameters on `hold` do not change."""
        return self._descent(first.clf, hold).run(first).clf

    def _descent(self, clf: PreparedClassifier, hold: tuple[str, ...] = ()) -> Descent:
        params = zero_params(clf, learnable(clf))
        pace = min(_FULL_RATE_STEPS / self.steps, 1) ** 0.5
        optimizer = optimizers.adam_with_cosine_decay(params, self.steps, pace, hold)
        return Descent(self.objective, self.penalty, optimizer, self.steps, self.rng, self.bar)


def search_scales(training: Training, first: Start, num_columns: int) -> Start:
    """Looks for fine structure that noise columns hide at every radius.

    The temperature then rises until no gradient is left, so this first learns the scales at a small
    radius and a fixed temperature.
    """
    initial = training.initial
    rows = training.probe.rows
    loss_of_prior = -np.average(
        np.log(np.asarray(initial.prior)[rows.labels]), weights=rows.weights
    )
    found_nothing = first.loss > _USELESS_SHARE * loss_of_prior
    has_enough_rows = training.num_rows > _MIN_ROWS_PER_COLUMN * num_columns
    if not (found_nothing and has_enough_rows and keeps_preparation(chosen_metric(initial.method))):
        return first

    training.bar.total = 2 * training.steps
    local = initial
    if has_radius(initial.method):
        unit = scan.typical_distance(initial, training.compared_rows)
        local = scan.at_radius(initial, unit * _LOCAL_ROWS / training.num_rows)
    sharp = scan.start_with_spread(local, training.log_likelihoods(local), _LOCAL_LOGIT_SPREAD)
    explored = training.descend(sharp, hold=("radius", "class_radius", "temperature"))
    second = training.scan(replace(initial, method=explored.method))
    # The Bayesian information criterion, since scales can be fitted to pure noise too.
    gain = training.num_rows * (first.loss - second.loss)
    return second if gain > num_columns * np.log(training.num_rows) / 2 else first


def _batch_size(num_samples: int, seen_rows: int) -> int:
    """Small tables gain from more steps, and large ones from less noise, if there is time."""
    if num_samples <= 2048:
        return 128
    if num_samples > 4096 and seen_rows >= 512 * _MIN_STEPS:
        return 512
    return 256


def _objective(task: Task, loss: jax.tree_util.Partial, batch_size: int, size: int) -> Objective:
    """Returns the held-out loss, for samples that are padded to `size` rows."""
    queries = leave_one_out_rows(task.method, task.samples, task.rows.groups)
    views = None
    if task.views is not None:
        queries = queries._replace(x=task.rows.x[queries.positions].astype(queries.x.dtype))
        views = [jax.device_put(pad_rows(view, size)) for view in task.views]
    groups = None if task.rows.groups is None else pad_rows(task.rows.groups, size)
    folds = None if task.folds is None else task.folds[queries.positions]
    return Objective(queries, loss, batch_size, groups, folds, views)
