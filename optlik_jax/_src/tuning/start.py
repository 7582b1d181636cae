"""A good start for gradient descent, from a coarse scan over radii.

The loss is flat for tiny radii and for huge ones, so gradients alone cannot leave either end. The
scan's own arithmetic is in NumPy, where it compiles nothing.
"""

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import PORTABLE
from optlik_jax._src.core.promotion import jit_with_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.inference.classifier import PreparedClassifier
from optlik_jax._src.methods.parameters import (
    has_radius_per_class,
    metric_of,
    radius_of,
    with_radius,
)
from optlik_jax._src.runtime.inputs import to_arrays
from optlik_jax._src.tuning.objective import IMPOSSIBLE_MARGIN, Objective, Rows

# Logits may differ by this much through the prior, which keeps it within float32's range.
PRIOR_RANGE = 70
# The scan holds a table of rows x classes for each radius.
_SCANNED_ENTRIES = 2**19
_NEWTON_STEPS = 12
_COMPARED_ROWS = 128


class Start(NamedTuple):
    """A classifier, each class's mean log-likelihood under it, and its loss."""

    clf: PreparedClassifier
    centre: np.ndarray
    loss: float


def probe_of(
    objective: Objective, most: int, num_classes: int, rng: np.random.Generator
) -> Objective:
    """The rows of a scan."""
    return objective.subset(min(most, max(_SCANNED_ENTRIES // num_classes, 32)), rng)


def some_rows(x: np.ndarray) -> np.ndarray:
    """A fixed number of rows, evenly spread."""
    chosen = np.linspace(0, len(x) - 1, min(len(x), _COMPARED_ROWS)).astype(int)
    return x[np.resize(chosen, _COMPARED_ROWS)]


def median_distance(distances: Array | np.ndarray) -> float:
    """The median distance between distinct rows, or 1 if there are none."""
    distances = np.asarray(distances)
    distances = distances[(distances > 0) & np.isfinite(distances)]
    return float(np.median(distances)) if distances.size else 1.0


def typical_distance(clf: PreparedClassifier, x: np.ndarray) -> float:
    """`median_distance` for these rows under the classifier's metric."""
    if (
        metric_of(clf.method) is None
    ):  # A divergence between Gaussians grows with the number of features.
        return float(x.shape[1])
    return median_distance(_pairwise(clf, some_rows(x)))


def at_radius(clf: PreparedClassifier, radius: float) -> PreparedClassifier:
    """The classifier with this radius for every class."""
    method = clf.method
    radii = checks.to_device(np.full(radius_of(method).shape, radius, radius_of(method).dtype))
    return replace(clf, method=with_radius(method, radii))


def best_start(
    candidates: Iterable[PreparedClassifier],
    probe: Objective,
    learn: Collection[str],
    evaluate: Callable[..., Any] | None = None,
    loss_of: Callable[[np.ndarray, np.ndarray], Any] | None = None,
) -> Start:
    """Picks the candidate with the least loss once its temperature and prior are adjusted.

    Args:
        candidates: classifiers that differ in their radii alone. The earliest wins a tie.
        probe: the rows to evaluate them on.
        learn: the names of the parameters that may change.
        evaluate: see `Objective.evaluate`.
        loss_of: the loss of each row, from logits and labels. The default is the log loss.
    """
    best, rows = None, probe.rows
    for candidate in candidates:
        # Radii per class can shift the logits much as a prior does, so the scan allows for that.
        per_class = "radius" in learn and has_radius_per_class(candidate.method)
        table = _Table.of(probe.evaluate(candidate, evaluate)[0], candidate)
        inverse, offsets = _calibrate(
            table, rows, "temperature" in learn, "prior" in learn or per_class
        )
        logits = table.logits(inverse, offsets)
        losses = (loss_of or _log_losses)(logits.astype(rows.x.dtype), rows.labels)
        loss = np.nan_to_num(np.average(losses, weights=rows.weights), nan=np.inf)
        if best is None or loss < best.loss - 1e-6:
            best = table.start(candidate, inverse, offsets, learn, float(loss))
    assert best is not None
    return best


def sharpened(
    clf: PreparedClassifier, probe: Objective, spread: float, evaluate: Callable[..., Any] | None
) -> Start:
    """Sets the temperature so that the logits vary by `spread` around the log prior."""
    table = _Table.of(probe.evaluate(clf, evaluate)[0], clf)
    inverse, offsets = spread / table.spread, np.zeros_like(table.centre)
    return table.start(clf, inverse, offsets, ("temperature", "prior"), np.nan)


class _Table(NamedTuple):
    """`[rows, C]` log-likelihoods less the means of their rows and of their classes."""

    values: np.ndarray
    possible: np.ndarray
    centre: np.ndarray
    spread: float
    log_prior: np.ndarray
    temperature: float

    @classmethod
    def of(cls, log_likelihoods: np.ndarray, clf: PreparedClassifier) -> "_Table":
        possible = np.isfinite(log_likelihoods)
        values = np.where(possible, log_likelihoods, 0).astype(np.float64)
        values -= values.sum(1, keepdims=True) / possible.sum(1, keepdims=True).clip(1)
        centre = (values * possible).sum(0) / possible.sum(0).clip(1)
        values = (values - centre) * possible
        spread = max(np.sqrt(np.square(values).sum() / max(possible.sum(), 1)), 1e-4)
        with np.errstate(divide="ignore"):
            log_prior = np.log(np.asarray(clf.prior, np.float64))
        possible = (possible | ~possible.any(1, keepdims=True)) & np.isfinite(log_prior)
        return cls(values, possible, centre, spread, log_prior, float(clf.temperature))

    def logits(self, inverse: float, offsets: np.ndarray) -> np.ndarray:
        logits = np.where(self.possible, self.values * inverse + offsets + self.log_prior, -1e30)
        logits -= logits.max(1, keepdims=True)
        return np.where(self.possible, logits, -IMPOSSIBLE_MARGIN)

    def start(
        self,
        like: PreparedClassifier,
        inverse: float,
        offsets: np.ndarray,
        learn: Collection[str],
        loss: float,
    ) -> Start:
        logits = self.log_prior + offsets - self.centre * inverse
        prior = np.exp(np.maximum(logits - logits.max(), -PRIOR_RANGE)) * np.isfinite(logits)
        found = {"temperature": np.asarray(1 / inverse), "prior": prior / prior.sum()}
        given = {"temperature": like.temperature, "prior": like.prior}
        changed = {
            n: checks.to_device(a.astype(given[n].dtype)) for n, a in found.items() if n in learn
        }
        dtype = like.samples.points.dtype
        return Start(replace(like, **changed), self.centre.astype(dtype), loss)


def _calibrate(
    table: _Table, rows: Rows, free_temperature: bool, free_prior: bool
) -> tuple[float, np.ndarray]:
    """The inverse temperature and the class offsets of least log loss, by damped Newton steps."""
    inverse = 1 / (table.spread if free_temperature else table.temperature)
    offsets = np.zeros_like(table.centre) if free_prior else table.centre * inverse
    values, own = table.values + (0 if free_prior else table.centre), np.arange(len(rows.labels))
    weights = rows.weights * table.possible[own, rows.labels]
    counts = np.bincount(rows.labels, weights, len(offsets))
    for _ in range(_NEWTON_STEPS * (free_temperature or free_prior)):
        probabilities = np.exp(table.logits(inverse, offsets))
        probabilities /= probabilities.sum(1, keepdims=True)
        if free_temperature:
            means = (probabilities * values).sum(1)
            # The last term is a weak prior, which bounds the step when the classes separate.
            slope = weights @ (means - values[own, rows.labels]) + 0.02 * table.spread
            curvature = weights @ ((probabilities * np.square(values)).sum(1) - np.square(means))
            inverse *= np.clip(1 - slope / (inverse * max(curvature, 1e-30)), 0.5, 2)
        expected = weights @ probabilities
        step = np.clip((expected - counts + offsets) / (expected + 1), -2, 2)
        offsets = offsets - step if free_prior else table.centre * inverse
    return inverse, offsets


def _log_losses(logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.log(np.exp(logits, dtype=float).sum(1)) - logits[np.arange(len(labels)), labels]


@jit_with_promotion()
def _pairwise(clf: PreparedClassifier, x: Array | np.ndarray) -> Array:
    method, _ = to_arrays(clf.method, clf.samples, x.dtype)
    return method.metric.distances_from(x, jnp.ones(len(x), bool), PORTABLE)(x)
