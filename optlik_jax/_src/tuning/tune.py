"""Learning a classifier's radii, temperature, prior and metric by gradient descent."""

import dataclasses
import functools
import warnings
from collections.abc import Collection, Iterable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import Labels, Rows
from optlik_jax._src.data.samples import Samples, are_split
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier, unprepared
from optlik_jax._src.inference.models import check_classifier
from optlik_jax._src.methods.parameters import radius_of
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.runtime import preparing
from optlik_jax._src.runtime.inputs import require_precision
from optlik_jax._src.runtime.progress import progress_bar
from optlik_jax._src.staging.placement import placed_like
from optlik_jax._src.staging.programs import Effort, jitted
from optlik_jax._src.tuning import optimizers, scan
from optlik_jax._src.tuning.descent import Descent
from optlik_jax._src.tuning.evaluation import Evaluation
from optlik_jax._src.tuning.held_out import (
    for_holding_out,
    leave_one_out_rows,
    max_split_rows,
    validation_rows,
)
from optlik_jax._src.tuning.likelihoods import HEADROOM
from optlik_jax._src.tuning.objective import Loss, Objective, row_losses
from optlik_jax._src.tuning.penalty import checked_strength, penalty_on_radii
from optlik_jax._src.tuning.trainable import Parameter, checked_names, zero_params

_DEFAULT_STEPS = 200
# A default step has at most this many (row, sample) pairs and this many logits, but no fewer rows
# than this. They are the same on every platform, so the result is too.
_STEP_PAIRS = 2**20
_STEP_LOGITS = 2**14
_MIN_BATCH_SIZE = 256
# An optimiser that needs one fixed batch gets at most this many rows, and logits, in it.
_MAX_FIXED_BATCH = 2**14
_FIXED_BATCH_LOGITS = 2**20
# The radii of the first scan, as multiples of the typical distance. Each is tried on this share of
# the rows, within these bounds.
_SCANNED_RADII = np.geomspace(3, 1e-6, 20)
_SCANNED_SHARE = 1 / 8
_SCANNED_ROWS = (512, 1024)
# The result is evaluated on at most this many rows, which keeps the time linear in the samples.
_EVALUATED_ROWS = 8192
# The rows that are sorted are at least as many, and this many for each class, if there are so many.
# Sampling then adds about 1 / (2 * 256) to the log loss.
_SORTED_ROWS_PER_CLASS = 256
# If their lists do not fit, fewer are sorted, down to these. With none, every step measures again.
_FEWEST_SORTED_ROWS = 4096
_FEWEST_PER_CLASS = 2


class TuneResult(NamedTuple):
    """The result of `tune`.

    Attributes:
        classifier: the tuned classifier.
        losses: `[steps + 1]`. The first and last are the objectives of the given and the returned
            classifier. Entry `i` between them is the batch's loss after `i` steps.

    Example:
        >>> samples = ol.Samples([0.0, 1.0, 2.0, 4.0, 5.0, 6.0], [0, 0, 0, 1, 1, 1])
        >>> clf = ol.Classifier(ol.Wasserstein(1.0), samples)
        >>> result = ol.tune(clf, steps=20)
        >>> print(result.classifier.predict(4.5), result.losses.shape)
        1 (21,)
    """

    classifier: Classifier
    losses: Float[np.ndarray, " steps"]


@with_standard_promotion
def tune(
    clf: Classifier,
    *,
    learn: Parameter | Iterable[Parameter] = ("radius", "temperature"),
    validation: Samples | tuple[Rows, Labels] | None = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    steps: int | None = None,
    key: Array | None = None,
    loss: Loss = optax.softmax_cross_entropy_with_integer_labels,
    batch_size: int | None = None,
    progress: bool | None = None,
    penalty: float = 0.0,
) -> TuneResult:
    """Minimises a classifier's weighted loss by gradient descent.

    A coarse scan over radii comes first, so the starting radius hardly matters. The result is never
    worse on the objective than `clf`.

    Args:
        clf: the classifier to start from, which may be sharded. Every process calls `tune` alike.
        learn: any of `"radius"` (or the bandwidth), `"temperature"`, `"prior"` and `"metric"`. A
            scalar radius stays shared, and one per class is tuned per class. This is the way to
            freeze a parameter: the scan moves it even if the optimiser does not.
        validation: labelled `Samples` or `(x, y)` on which to measure the loss. The default is
            leave-one-out on the classifier's own samples, which a model from `fit` cannot use.
        optimizer: anything with optax's `init` and `update`. The default is Adam at 0.1 with a
            cosine decay. One that compares its steps, such as `optax.lbfgs`, gets one large batch
            for all of them. A step that is not finite is skipped, with a warning.
        steps: the number of gradient steps, 200 by default.
        key: a JAX random key for the minibatches. The default is fixed, so runs repeat.
        loss: `loss(logits[B, C], labels[B])`, giving one value for each row.
        batch_size: the rows in each step. The default is all of a small set, and at least 256.
        progress: whether to show a progress bar. The default is to, on a terminal.
        penalty: pulls the classes' radii together. A radius that shifts its class's logits by 1
            from the mean costs this much, in units of one row's loss.

    Returns:
        A `TuneResult`, with the fields `classifier` and `losses`.

    Example:
        >>> samples = ol.Samples([0.0, 1.0, 2.0, 4.0, 5.0, 6.0], [0, 0, 0, 1, 1, 1])
        >>> clf = ol.Classifier(ol.Wasserstein(100.0), samples)
        >>> result = ol.tune(clf, steps=20)
        >>> print(result.losses[-1] < result.losses[0])
        True
    """
    check_classifier(clf)
    if checks.has_tracer(clf):
        raise TypeError("clf is traced. Call tune outside jit, grad and vmap.")
    require_precision(clf.method, clf.samples)
    names = checked_names(learn, clf)
    steps = _DEFAULT_STEPS if steps is None else checks.as_count(steps, "steps", minimum=0)
    strength = checked_strength(penalty)
    rng = numpy_generator(key)
    params = zero_params(clf, names)
    if optimizer is None:
        initialised = optimizers.adam_with_cosine_decay(params, steps)
    else:
        initialised = optimizers.adapted(optimizer, params)

    seen = clf
    if validation is None:
        seen = for_holding_out(clf, "Pass rows that fit did not see as validation=(x, y).")
    objective = _objective(seen, validation, loss, batch_size)
    num_rows = len(objective)
    if validation is None and are_split(clf.samples) and num_rows == max_split_rows(clf.samples):
        num_rows = len(clf.samples.points)  # The objective's rows stand for them all.
    if initialised.optimizer.needs_one_batch:
        objective = _as_one_batch(objective, batch_size, clf.samples.num_classes, rng)
    initial = jax.tree.map(checks.to_device, preparing.prepared(unprepared(seen)))
    if steps == 0:
        evaluation = _evaluation(initial, objective, 0, rng)
        return TuneResult(checks.unshared(clf), evaluation.losses(initial).mean(keepdims=True))

    start, list_length = _scan(initial, objective, names, rng)
    evaluation = _evaluation(initial, objective, list_length, rng)
    strength /= num_rows * min(float(start.clf.temperature), 1) ** 2
    losses_of = functools.partial(_losses, evaluation, strength, names)
    if evaluation.length:
        radius = np.asarray(radius_of(start.clf.method))
        if np.all(radius_of(initial.method) <= HEADROOM * radius):
            evaluation.sorted_batches(radius)  # The descent's lists serve the initial radius too.
    before = losses_of(initial)
    with progress_bar(progress, steps, "tuning", "step") as bar:
        on_radii = penalty_on_radii(strength, start.clf, names)
        descent = Descent(objective, on_radii, initialised, steps, rng, bar)
        last, history = descent.run(start, evaluation)

    outcomes = [(learned, losses_of(learned)) for learned in (last, start.clf)]
    best, after = min(outcomes, key=lambda outcome: np.nan_to_num(outcome[1].mean(), nan=np.inf))
    if _is_a_gain(before, after, is_sample=len(before) < num_rows):
        clf = replace(clf, method=best.method, prior=best.prior, temperature=best.temperature)
        clf = placed_like(clf.samples.points, clf)
    else:
        after = before
    if np.isnan(after.mean()):
        raise ValueError("The loss is NaN for clf. Check your loss, metric or divergence function.")
    return TuneResult(checks.unshared(clf), np.array([before.mean(), *history[1:], after.mean()]))


def numpy_generator(key: Array | None) -> np.random.Generator:
    """Returns a generator on the host, seeded by a JAX key."""
    if key is None:
        return np.random.default_rng([0, 0])
    checks.require_instance(key, "key", Array, "jax.random.key(0)")
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())


def _objective(
    clf: Classifier,
    validation: Samples | tuple[Rows, Labels] | None,
    loss: Loss,
    batch_size: int | None,
) -> Objective:
    """Checks the arguments that say what is minimised."""
    samples = clf.samples
    if validation is None:
        rows = leave_one_out_rows(clf.method, samples)
    else:
        rows = validation_rows(clf, validation)
    if not len(rows.labels):
        raise ValueError(
            "There is no row to tune on. Leave-one-out needs a class with two samples, and "
            "validation needs a row of a class that has samples."
        )
    if batch_size is None:
        affordable = min(_STEP_PAIRS // len(samples.points), _STEP_LOGITS // samples.num_classes)
        batch_size = max(affordable, _MIN_BATCH_SIZE)
    batch_size = min(checks.as_count(batch_size, "batch_size"), len(rows.labels))

    if not callable(loss):
        raise TypeError(f"loss must be a function loss(logits, labels), got {loss!r}.")
    logits = jax.ShapeDtypeStruct((batch_size, samples.num_classes), rows.x.dtype)
    has_weights = np.ptp(rows.weights) > 0
    if has_weights and not jax.eval_shape(loss, logits, rows.labels[:batch_size]).shape:
        raise ValueError("loss returns a scalar, so weights cannot apply. Return one per row.")
    return Objective(rows, jax.tree_util.Partial(loss), batch_size)


def _as_one_batch(
    objective: Objective, batch_size: int | None, num_classes: int, rng: np.random.Generator
) -> Objective:
    """Returns the objective on one batch, with as many of the rows as is safe."""
    if batch_size is not None and not objective.is_one_batch:
        warnings.warn(
            "This optimizer compares its steps, as lbfgs does, so it cannot take minibatches. "
            f"batch_size={batch_size} is not used, and every step sees the same rows.",
            stacklevel=4,
        )
    size = min(len(objective), _MAX_FIXED_BATCH, max(_FIXED_BATCH_LOGITS // num_classes, 1))
    return dataclasses.replace(objective.subset(size, rng), batch_size=size)


def _scan(
    initial: PreparedClassifier,
    objective: Objective,
    learn: Collection[str],
    rng: np.random.Generator,
) -> tuple[scan.Start, int]:
    """Returns a start, and the length of lists for a descent from there, or 0 if it has none."""
    num_rows = int(np.clip(_SCANNED_SHARE * len(objective), *_SCANNED_ROWS))
    rows = scan.scanned_rows(objective, num_rows, initial.samples.num_classes, rng)
    evaluation = Evaluation(initial, rows)
    radii = None
    if "radius" in learn:
        radii = list(scan.typical_distance(initial, rows.rows.x) * _SCANNED_RADII)
        radius = np.asarray(radius_of(initial.method))
        if np.all((radius > 0) & np.isfinite(radius)):  # No factor can move 0 or infinity.
            radii.insert(0, radius)

    start = scan.best_start(evaluation, radii, learn, functools.partial(_mean_loss, objective.loss))
    if "metric" in learn or not isinstance(initial.method, Wasserstein):
        return start, 0
    return start, evaluation.length_needed(np.asarray(radius_of(start.clf.method)))


def _evaluation(
    initial: PreparedClassifier, objective: Objective, list_length: int, rng: np.random.Generator
) -> Evaluation:
    """Chooses the rows that decide the result. If their lists fit, the descent uses them too."""
    if list_length:
        num_rows = max(_EVALUATED_ROWS, _SORTED_ROWS_PER_CLASS * initial.samples.num_classes)
        least_rows = max(_FEWEST_SORTED_ROWS, _FEWEST_PER_CLASS * initial.samples.num_classes)
        num_rows = min(num_rows, len(objective))
        while num_rows >= min(least_rows, len(objective)):
            rows = objective.subset(num_rows, rng).shuffled(rng)
            evaluation = Evaluation(initial, rows, list_length)
            if evaluation.may_hold(list_length):
                return evaluation
            num_rows = 3 * num_rows // 4
    return Evaluation(initial, objective.subset(_EVALUATED_ROWS, rng), length=0)


def _losses(
    evaluation: Evaluation, strength: float, learn: Collection[str], clf: PreparedClassifier
) -> Float[np.ndarray, " rows"]:
    """Returns a loss for each row, whose mean is the objective."""
    if "metric" in learn:  # The evaluation's distances are those of another metric.
        evaluation = Evaluation(clf, evaluation.objective, length=0)
    penalty = penalty_on_radii(strength, clf, learn)
    return evaluation.losses(clf) + (0 if penalty is None else float(penalty({})))


def _is_a_gain(
    before: Float[np.ndarray, " rows"], after: Float[np.ndarray, " rows"], is_sample: bool
) -> bool:
    """On a sample of the rows, a gain has to exceed twice its standard error."""
    doubt = 2 * (after - before).std() / len(before) ** 0.5 if is_sample else 0
    return bool(after.mean() + doubt < before.mean())


def _mean_loss(
    loss: Loss,
    logits: Float[np.ndarray, "rows classes"],
    labels: Int[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> float:
    losses = jitted(row_losses, Effort.FULL)(loss, logits, labels)
    return float(np.average(losses, weights=weights))
