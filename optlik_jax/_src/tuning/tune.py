"""Learning a classifier's radii, temperature, prior and metric by gradient descent."""

import functools
from collections.abc import Iterable
from typing import Literal, NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

import jax
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, PyTree

from optlik_jax._src.core import checks
from optlik_jax._src.core.placement import placed_like
from optlik_jax._src.core.progress import progress_bar
from optlik_jax._src.core.promotion import jit_with_promotion, with_standard_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import Labels, Rows
from optlik_jax._src.data.samples import Samples, num_features, require_unsharded
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier, with_model
from optlik_jax._src.inference.models import check_classifier
from optlik_jax._src.methods.parameters import chosen_metric, has_radius, radius_of
from optlik_jax._src.runtime.cache import prepared_model
from optlik_jax._src.runtime.inputs import require_precision
from optlik_jax._src.tuning import start
from optlik_jax._src.tuning.descent import Descent
from optlik_jax._src.tuning.objective import (
    Loss,
    Objective,
    leave_one_out_rows,
    row_losses,
    validation_rows,
)

Parameter: TypeAlias = Literal["radius", "bandwidth", "temperature", "prior", "metric"]

_LEARNABLE = ("radius", "temperature", "prior", "metric")
_DEFAULT_STEPS = 200
# The (row, sample) pairs in a default step. It is the same on every platform, so the result is too.
_STEP_PAIRS = 2**20
# The radii of the first scan, as multiples of the typical distance.
_SCANNED = np.geomspace(3, 1e-6, 20)
# Rows in the scan and in the final comparison. Bounding them keeps the time linear in the samples.
_SCANNED_ROWS = 1024
_EVALUATED_ROWS = 8192


@runtime_checkable
class LearnableMetric(Protocol):
    """A metric whose parameters can be learned, through updates that may take any real values."""

    def zero_update(self, num_features: int) -> PyTree:
        """Returns the update that changes nothing."""

    def updated(self, update: PyTree) -> Self:
        """Applies an update."""


class TuneResult(NamedTuple):
    """The result of `tune`.

    Attributes:
        classifier: the tuned classifier.
        losses: `[steps + 1]`. The first and last are the objectives of the given and the returned
            classifier. Entry `i` between them is the batch's loss after `i` steps.

    Example:
        >>> samples = ol.Samples([0.0, 1.0, 2.0, 4.0, 5.0, 6.0], [0, 0, 0, 1, 1, 1])
        >>> result = ol.tune(ol.Classifier(ol.Wasserstein(1.0), samples), steps=20)
        >>> print(result.classifier.predict(4.5), result.losses.shape)
        1 (21,)
    """

    classifier: Classifier
    losses: Float[np.ndarray, " steps"]


@with_standard_promotion
def tune(
    clf: Classifier,
    *,
    learn: Parameter | Iterable[Parameter] = ("radius",),
    validation: Samples | tuple[Rows, Labels] | None = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    steps: int | None = None,
    key: Array | None = None,
    loss: Loss = optax.softmax_cross_entropy_with_integer_labels,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> TuneResult:
    """Minimises a classifier's weighted loss by gradient descent.

    A coarse scan over radii comes first, so the starting radius hardly matters. The result is never
    worse on the objective than `clf`.

    Args:
        clf: the classifier to start from.
        learn: any of `"radius"` (or the bandwidth), `"temperature"`, `"prior"` and `"metric"`. A
            scalar radius stays shared, and one per class is tuned per class.
        validation: labelled `Samples` or `(x, y)` on which to measure the loss. The default is
            leave-one-out on the classifier's own samples.
        optimizer: anything with optax's `init` and `update`. The default is Adam at 0.1 with a
            cosine decay. A step that is not finite is skipped, with a warning.
        steps: the number of gradient steps, 200 by default.
        key: a JAX random key for the minibatches. The default is fixed, so runs repeat.
        loss: `loss(logits[B, C], labels[B])`, giving one value for each row.
        batch_size: the rows in each step. The default is all of a small set, and at least 256.
        progress: whether to show a progress bar. The default is to, on a terminal.

    Returns:
        A `TuneResult`, with the fields `classifier` and `losses`.

    Example:
        >>> samples = ol.Samples([0.0, 1.0, 2.0, 4.0, 5.0, 6.0], [0, 0, 0, 1, 1, 1])
        >>> result = ol.tune(ol.Classifier(ol.Wasserstein(100.0), samples), steps=20)
        >>> print(result.losses[-1] < result.losses[0])
        True
    """
    check_classifier(clf)
    require_unsharded(clf.samples)
    if checks.is_traced(clf):
        raise TypeError("clf is traced. Call tune outside jit, grad and vmap.")
    names = _checked_names(learn, clf)
    steps = _DEFAULT_STEPS if steps is None else checks.as_count(steps, "steps", minimum=0)
    has_parts = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if optimizer is not None and (isinstance(optimizer, type) or not has_parts):
        raise TypeError(
            "optimizer must be an object with init and update, such as optax.adam(0.1), got "
            f"{optimizer!r}."
        )
    require_precision(clf.method, clf.samples)
    objective = _objective(clf, validation, loss, batch_size)
    given = jax.device_put(with_model(clf, prepared_model(clf.method, clf.samples)))
    rng = numpy_generator(key)

    evaluation = objective.subset(_EVALUATED_ROWS, rng)
    before = evaluation.evaluate(given)[1]
    if steps == 0:
        return TuneResult(clf, before.mean(keepdims=True))
    probe = start.probe_of(evaluation, _SCANNED_ROWS, clf.samples.num_classes, rng)
    loss_of = functools.partial(_row_losses, objective.loss)
    first = start.best_start(_candidates(given, names, probe), probe, names, loss_of=loss_of)
    with progress_bar(progress, steps, "tuning", "step") as bar:
        last, history = Descent(names, objective, optimizer=optimizer).run(first, steps, rng, bar)

    outcomes = [(_with_learned(clf, p), evaluation.evaluate(p)[1]) for p in (last, first.clf)]
    tuned, after = min(outcomes, key=lambda outcome: np.nan_to_num(outcome[1].mean(), nan=np.inf))
    # On a subset of the rows, a gain has to exceed its sampling error.
    doubt = (
        0
        if len(evaluation) == len(objective)
        else 2 * (after - before).std() / len(evaluation) ** 0.5
    )
    if not after.mean() + doubt < before.mean():
        tuned, after = clf, before
    if np.isnan(after.mean()):
        raise ValueError("The loss is NaN for clf. Check your loss, metric or divergence function.")
    return TuneResult(tuned, np.array([before.mean(), *history[1:], after.mean()]))


def _with_learned(clf: Classifier, learned: PreparedClassifier) -> Classifier:
    """The classifier with another's method, prior and temperature."""
    tuned = replace(
        clf, method=learned.method, prior=learned.prior, temperature=learned.temperature
    )
    return placed_like(clf.samples.points, tuned)


def numpy_generator(key: Array | None) -> np.random.Generator:
    """A generator on the host, seeded by a JAX key."""
    if key is None:
        return np.random.default_rng([0, 0])
    checks.require_instance(key, "key", Array, "jax.random.key(0)")
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())


def learnable(clf: Classifier) -> tuple[str, ...]:
    """The names that `learn` may hold for this classifier."""
    metric = chosen_metric(clf.method)
    update = (
        metric.zero_update(num_features(clf.samples))
        if isinstance(metric, LearnableMetric)
        else None
    )
    has = {"radius": has_radius(clf.method), "metric": bool(jax.tree.leaves(update))}
    return tuple(name for name in _LEARNABLE if has.get(name, True))


def _checked_names(learn: str | Iterable[str], clf: Classifier) -> tuple[str, ...]:
    names = (learn,) if isinstance(learn, str) else tuple(learn)
    names = tuple("radius" if name == "bandwidth" else name for name in names)
    if not names:
        raise ValueError(f"learn is empty. Name any of {learnable(clf)}.")
    for name in names:
        checks.require_option(name, "learn", _LEARNABLE)
        if name not in learnable(clf):
            raise ValueError(
                f"This {type(clf.method).__name__} has no {name} parameters to learn. "
                f"Pass learn with any of {learnable(clf)}."
            )
    return names


def _objective(
    clf: Classifier,
    validation: Samples | tuple[Rows, Labels] | None,
    loss: Loss,
    batch_size: int | None,
) -> Objective:
    samples = clf.samples
    rows = (
        leave_one_out_rows(clf.method, samples)
        if validation is None
        else validation_rows(clf, validation)
    )
    if not len(rows.labels):
        raise ValueError(
            "There is no row to tune on. Leave-one-out needs a class with two samples, and "
            "validation needs a row of a class that has samples."
        )
    if not callable(loss):
        raise TypeError(f"loss must be a function loss(logits, labels), got {loss!r}.")
    if batch_size is None:
        batch_size = max(256, _STEP_PAIRS // len(samples.points))
    batch_size = min(checks.as_count(batch_size, "batch_size"), len(rows.labels))
    logits = jax.ShapeDtypeStruct((batch_size, samples.num_classes), rows.x.dtype)
    if (
        np.ptp(rows.weights) > 0
        and not jax.eval_shape(loss, logits, rows.labels[:batch_size]).shape
    ):
        raise ValueError("loss returns a scalar, so weights cannot apply. Return one per row.")
    return Objective(rows, jax.tree_util.Partial(loss), batch_size)


def _candidates(
    given: PreparedClassifier, learn: tuple[str, ...], probe: Objective
) -> list[PreparedClassifier]:
    if "radius" not in learn:
        return [given]
    unit = start.typical_distance(given, probe.rows.x)
    scanned = [start.at_radius(given, unit * multiple) for multiple in _SCANNED]
    # Multiplying cannot move a radius of 0 or infinity.
    radius = np.asarray(radius_of(given.method))
    return [given if np.all((radius > 0) & np.isfinite(radius)) else scanned[0], *scanned]


_row_losses = jit_with_promotion()(row_losses)
