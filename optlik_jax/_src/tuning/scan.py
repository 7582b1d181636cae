"""A good start for gradient descent, from a coarse scan over radii.

The loss is flat for tiny radii and for huge ones, so gradients alone cannot leave either end.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import AnyArray, ArrayLike
from optlik_jax._src.inference.classifier import PreparedClassifier
from optlik_jax._src.methods.parameters import (
    has_radius_per_class,
    metric_of,
    radius_of,
    with_radius,
)
from optlik_jax._src.runtime.compiling import effort_for
from optlik_jax._src.runtime.inputs import to_arrays
from optlik_jax._src.staging.backend import PORTABLE
from optlik_jax._src.staging.programs import jitted
from optlik_jax._src.tuning import calibration
from optlik_jax._src.tuning.calibration import Calibration, Centred
from optlik_jax._src.tuning.evaluation import Evaluation
from optlik_jax._src.tuning.held_out import HeldOutRows
from optlik_jax._src.tuning.objective import Objective
from optlik_jax._src.tuning.scores import log_loss

# Takes `[rows, classes]` logits, and the rows' labels and weights. It returns their mean loss.
MeanLoss: TypeAlias = Callable[
    [np.ndarray, np.ndarray, np.ndarray], float | np.floating | np.ndarray
]

# The scan holds a table of at most this many rows x classes for each radius, but no fewer rows.
_MAX_ENTRIES = 2**19
_MIN_ROWS = 32
# The distances among this many rows show the typical one.
_COMPARED_ROWS = 128
# Losses and log-likelihoods that differ by less than these differ by rounding alone.
_EQUAL_LOSSES = 1e-6
_EQUAL_LOG_LIKELIHOODS = 1e-5


class Start(NamedTuple):
    """A classifier, each class's mean log-likelihood under it, and its loss."""

    clf: PreparedClassifier
    centre: Float[np.ndarray, " classes"]
    loss: float


def scanned_rows(
    objective: Objective, max_rows: int, num_classes: int, rng: np.random.Generator
) -> Objective:
    """Draws the rows of a scan."""
    return objective.subset(min(max_rows, max(_MAX_ENTRIES // num_classes, _MIN_ROWS)), rng)


def best_start(
    evaluation: Evaluation,
    radii: Sequence[ArrayLike] | None,
    learn: Collection[str],
    mean_loss: MeanLoss = log_loss,
) -> Start:
    """Finds the radius with the least loss, each at its best temperature and prior.

    Args:
        evaluation: the classifier, and the rows to evaluate it on.
        radii: the candidates, of which the earliest wins a tie. None keeps the radius as it is.
        learn: the names of the parameters that may change.
        mean_loss: what is to be least.
    """
    clf = evaluation.clf
    candidates = [clf] if radii is None else [at_radius(clf, radius) for radius in radii]
    stacked = None if radii is None else np.stack([radius_of(c.method) for c in candidates])
    tables = evaluation.log_likelihoods(stacked)
    return best_of(candidates, tables, evaluation.objective.rows, learn, mean_loss)


def best_of(
    candidates: Sequence[PreparedClassifier],
    tables: Float[np.ndarray, "candidates rows classes"],
    rows: HeldOutRows,
    learn: Collection[str],
    mean_loss: MeanLoss = log_loss,
) -> Start:
    """Is `best_start` for classifiers whose log-likelihoods on some rows are known."""
    clf = candidates[0]
    # Radii for each class can shift the logits much as a prior does, so the scan allows for that.
    fits_prior = "prior" in learn or ("radius" in learn and has_radius_per_class(clf.method))

    starts: list[Start] = []
    for index, candidate in enumerate(candidates):
        if index and _give_equal_logits(tables[index], tables[index - 1]):
            continue
        table = calibration.centred(tables[index])
        fitted = calibration.calibrate(table, rows, clf, "temperature" in learn, fits_prior)
        logits = calibration.calibrated_logits(table, clf, fitted)
        loss = float(np.nan_to_num(mean_loss(logits, rows.labels, rows.weights), nan=np.inf))
        if not starts or loss < starts[-1].loss - _EQUAL_LOSSES:
            starts.append(Start(_calibrated(candidate, table, fitted, learn), table.centre, loss))
    return starts[-1]


def start_with_spread(
    clf: PreparedClassifier, log_likelihoods: Float[np.ndarray, "rows classes"], spread: float
) -> Start:
    """Sets the temperature so that the logits vary by `spread` around the log prior."""
    table = calibration.centred(log_likelihoods)
    unfitted = Calibration(spread / table.spread, np.zeros_like(table.centre))
    return Start(_calibrated(clf, table, unfitted, ("temperature", "prior")), table.centre, np.nan)


def at_radius(clf: PreparedClassifier, radius: ArrayLike) -> PreparedClassifier:
    """Returns the classifier at another radius. If each class has its own, each still does."""
    like = radius_of(clf.method)
    radii = checks.to_device(np.full(like.shape, radius, like.dtype))
    return replace(clf, method=with_radius(clf.method, radii))


def typical_distance(clf: PreparedClassifier, x: Float[np.ndarray, "rows features"]) -> float:
    """Returns the unit of the radii: the median distance among some of these rows."""
    if metric_of(clf.method) is None:  # A divergence between Gaussians grows with the features.
        return float(x.shape[1])
    chosen = np.linspace(0, len(x) - 1, min(len(x), _COMPARED_ROWS)).astype(int)
    rows = x[np.resize(chosen, _COMPARED_ROWS)]
    distances = np.asarray(jitted(_distances_among, effort_for(clf))(clf, rows))
    distances = distances[(distances > 0) & np.isfinite(distances)]
    return float(np.median(distances)) if distances.size else 1.0


def _give_equal_logits(
    table: Float[np.ndarray, "rows classes"], other: Float[np.ndarray, "rows classes"]
) -> bool:
    """This holds for all the radii at which only the nearest sample moves, or every sample."""
    with np.errstate(invalid="ignore"):
        return bool(np.ptp(table - other) < _EQUAL_LOG_LIKELIHOODS)


def _calibrated(
    clf: PreparedClassifier, table: Centred, fitted: Calibration, learn: Collection[str]
) -> PreparedClassifier:
    """Gives a classifier the temperature and the prior of a calibration, if they are learned."""
    if "prior" in learn:
        prior = calibration.calibrated_prior(table, clf, fitted).astype(clf.prior.dtype)
        clf = replace(clf, prior=checks.to_device(prior))
    if "temperature" in learn:
        temperature = np.asarray(1 / fitted.sharpness, clf.temperature.dtype)
        clf = replace(clf, temperature=checks.to_device(temperature))
    return clf


def _distances_among(
    clf: PreparedClassifier, x: Float[AnyArray, "rows features"]
) -> Float[Array, "rows rows"]:
    method, _ = to_arrays(clf.method, clf.samples, x.dtype)
    return method.metric.distances_from(x, jnp.ones(len(x), bool), PORTABLE)(x)
