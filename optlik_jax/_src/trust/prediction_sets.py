"""Split conformal prediction: sets of classes that hold the true one, and p-values for novelty."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import nan_where, with_usual_promotion
from optlik_jax._src.core.pytree import Pytree, assign, replace
from optlik_jax._src.data.samples import class_numbers
from optlik_jax._src.inference.classifier import (
    Classifier,
    as_classifier,
    check_classifier,
    require_posteriors,
)
from optlik_jax._src.methods.wasserstein import Wasserstein

# At this radius only the nearest sample moves, so the likelihood is the radius over its distance.
_VANISHING_RADIUS = np.float32(1e-20)
# Scores are logarithms. Those this close count as tied, since batches may round differently.
_ROUNDING = 1e-4


class Conformal(Pytree, saved_as="Conformal"):
    """A conformal predictor: a classifier with its scores on held-out rows. `conformal` makes it.

    Its guarantees hold on average over new rows that are exchangeable with the calibration rows.

    Attributes:
        classifier: the classifier.
        log_odds: `[n]`, sorted: those of each calibration row's true class. If each class
            is calibrated alone, they are `[C, most]`, padded with NaN.
        typicality: `[n]`, sorted: how near each is to the samples.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> predictor = ol.conformal(clf, [0.3, 1.2, 4.4], [0, 0, 1])
        >>> print(predictor.p_value([0.9, 50.0]))
        [1.   0.25]
    """

    classifier: Classifier
    log_odds: Array
    typicality: Array

    def __init__(self, classifier: Classifier, log_odds: ArrayLike, typicality: ArrayLike) -> None:
        assign(
            self,
            classifier=classifier,
            log_odds=checks.to_device(log_odds),
            typicality=checks.to_device(typicality),
        )

    @classmethod
    def from_saved(cls, fields: dict[str, Any]) -> Self:
        clf, log_odds, typicality = (
            fields[name] for name in ("classifier", "log_odds", "typicality")
        )
        check_classifier(clf)
        fits = log_odds.shape == typicality.shape or log_odds.shape[:-1] == (
            clf.samples.num_classes,
        )
        are_sorted = all(
            a.dtype.kind == "f" and np.array_equal(a, np.sort(a), equal_nan=True)
            for a in (log_odds, typicality)
        )
        if not (fits and typicality.ndim == 1 and are_sorted):
            raise ValueError("The calibration scores do not fit the classifier.")
        return cls(**fields)

    def __repr__(self) -> str:
        return f"Conformal({self.classifier}, {np.shape(self.typicality)} calibration rows)"

    @with_usual_promotion
    def predict_set(self, x: Any, alpha: ArrayLike = 0.1) -> Array:
        """`[..., C]` booleans that mark the true class with probability at least `1 - alpha`.

        A set may be empty. It holds every class if there are fewer than `1 / alpha - 1` calibration
        rows, or if the query has no posterior.
        """
        alpha = checks.as_floats(alpha, "alpha")
        if alpha.ndim:
            raise ValueError(f"alpha must be a scalar, got shape {alpha.shape}. Use jax.vmap.")
        if not checks.is_traced(alpha):
            checks.require(
                (np.asarray(alpha) > 0) & (np.asarray(alpha) < 1), alpha, "alpha", "between 0 and 1"
            )
        xp, (logits, scores, alpha) = _on_host_if_known(
            self.classifier.logits(x), self.log_odds, alpha
        )
        log_odds = _log_odds(xp, logits)
        ranks = (
            _rank(xp, scores, log_odds) if scores.ndim == 1 else _own_ranks(xp, scores, log_odds)
        )
        ruled_out = ranks <= alpha * ((~xp.isnan(scores)).sum(-1) + 1).astype(alpha.dtype)
        return checks.to_device(~(ruled_out & ~xp.isnan(log_odds) & (alpha < 1)))

    @with_usual_promotion
    def p_value(self, x: Any) -> Array:
        """`[...]` p-values, which are small for rows that are unlike the samples.

        An ordinary row gets `a` or less with probability at most `a`. The p-value ranks the row's
        distance to its nearest sample among those of the `n` calibration rows. So it is at
        least `1 / (n + 1)`, and NaN for a query with no posterior.
        """
        xp, (logits, scores) = _on_host_if_known(
            _nearness(self.classifier).logits(x), self.typicality
        )
        typicality = _typicality(xp, logits)
        p = (_rank(xp, scores, typicality) / (len(scores) + 1)).astype(logits.dtype)
        if xp is jnp:
            return nan_where(jnp.isnan(typicality), p)
        return checks.to_device(np.where(np.isnan(typicality), np.nan, p))


def conformal(clf: Any, x: Any, y: ArrayLike, per_class: bool = False) -> Conformal:
    """Calibrates prediction sets and a test for novelty, by split conformal prediction.

    Args:
        clf: a classifier, or a fitted estimator.
        x: `n` rows that it was not fitted or tuned on, in any form that it takes.
        y: `[n]`, their labels.
        per_class: whether the sets cover the rows of each class at the chosen rate, and not only
            all rows on average. A class with too few calibration rows is then in every set.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0, 5.0], [0, 0, 1, 1]))
        >>> x, y = [0.3, 0.5, 1.9, 2.6, 3.4, 4.4, 5.2], [0, 0, 0, 0, 1, 1, 1]
        >>> predictor = ol.conformal(clf, x, y)
        >>> print(predictor.predict_set([0.2, 2.5], alpha=0.2), predictor.p_value(50.0))
        [[ True False]
         [ True  True]] 0.125
    """
    clf = as_classifier(clf)
    if per_class not in (True, False):
        raise TypeError(f"per_class must be True or False, got {per_class!r}.")
    if checks.is_traced((x, y)) or checks.has_tracer(clf):
        raise TypeError(
            "An argument is traced. Call conformal outside jit, and its methods inside."
        )
    logits = np.asarray(clf.logits(x))
    if logits.ndim != 2 or not len(logits):
        raise ValueError(f"x must be a table with at least one row, got shape {np.shape(x)}.")
    require_posteriors(~np.isnan(logits).any(1), "x")
    labels = class_numbers(clf.samples, y, len(logits))
    log_odds = _log_odds(np, logits)[np.arange(len(labels)), labels]
    typicality = _typicality(np, np.asarray(_nearness(clf).logits(x)))
    if per_class:
        counts = np.bincount(labels, minlength=logits.shape[1])
        table = np.full((len(counts), counts.max()), np.nan, log_odds.dtype)
        table[np.arange(counts.max()) < counts[:, None]] = log_odds[np.argsort(labels)]
        log_odds = table
    return Conformal(clf, np.sort(log_odds), np.sort(typicality))


def _nearness(clf: Classifier) -> Classifier:
    """A classifier whose logits say how near each class's samples are, whatever its prior."""
    method, metric = clf.method, clf.method.ground_metric()
    if metric is not None:
        method = Wasserstein(_VANISHING_RADIUS, metric.for_novelty())
    ones = {
        name: np.ones(np.shape(a), np.float32)
        for name, a in [("prior", clf.prior), ("temperature", clf.temperature)]
    }
    return replace(clf, method=method, **ones)


def _typicality(xp: Any, logits: Any) -> Any:
    # Where every likelihood is 0, the logits are those of the uniform prior.
    out_of_reach = (xp.abs(logits + np.log(logits.shape[-1])) < 1e-6).all(-1)
    return xp.where(out_of_reach, -np.inf, logits.max(-1))


def _log_odds(xp: Any, logits: Any) -> Any:
    """They order classes as their probabilities do, and do not round to 0 or 1."""
    with np.errstate(divide="ignore", invalid="ignore", under="ignore"):
        best = xp.arange(logits.shape[-1]) == logits.argmax(-1)[..., None]
        shifted = logits - logits.max(-1, keepdims=True)
        others = xp.where(best, 0, xp.exp(shifted))
        rest = others.sum(-1, keepdims=True)
        return shifted - xp.log(xp.where(best, rest, 1 + (rest - others)))


def _rank(xp: Any, scores: Any, new: Any) -> Any:
    """How many rows score no higher than a new one, itself included."""
    return 1 + xp.searchsorted(scores, new + _ROUNDING, side="right")


def _own_ranks(xp: Any, scores: Any, new: Any) -> Any:
    """`_rank` of `[..., C]` scores, each among those of its own class. NaN sorts last."""
    if xp is jnp:
        return jax.vmap(lambda own, new: _rank(jnp, own, new), (0, -1), -1)(scores, new)
    return np.stack([_rank(np, own, new[..., c]) for c, own in enumerate(scores)], -1)


def _on_host_if_known(*arrays: Any) -> tuple[Any, tuple[Any, ...]]:
    """NumPy compiles nothing for a new batch size."""
    if checks.is_traced(arrays):
        return jnp, tuple(map(jnp.asarray, arrays))
    return np, tuple(map(np.asarray, arrays))
