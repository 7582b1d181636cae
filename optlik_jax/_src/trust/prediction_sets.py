"""Split conformal prediction: sets of classes that hold the true one, and p-values for novelty.

If a new row is exchangeable with `n` calibration rows, the rank of its score among all `n + 1` is
uniform. So ruling out whatever ranks at most `alpha * (n + 1)` errs with probability at most
`alpha`.
"""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_where
from optlik_jax._src.core.pytree import PyTreeNode, assemble, replace, set_fields
from optlik_jax._src.core.saveable import Fields
from optlik_jax._src.core.types import AnyArray, ArrayLike, Labels, Rows
from optlik_jax._src.data.samples import class_numbers
from optlik_jax._src.inference.classifier import (
    Classifier,
    PreparedClassifier,
    as_model,
    classify,
    require_posteriors,
)
from optlik_jax._src.inference.models import AnyModel, check_classifier, labelled_classifier
from optlik_jax._src.inference.questions import LOGITS
from optlik_jax._src.methods.parameters import columns_of, metric_of
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.tabular import RangeScaled
from optlik_jax._src.runtime import batches
from optlik_jax._src.runtime.calls import answer
from optlik_jax._src.runtime.inputs import read_queries, require_other_rows
from optlik_jax._src.staging.axes import automatic_axes
from optlik_jax._src.staging.placement import placed_like
from optlik_jax._src.staging.programs import cheap_jit
from optlik_jax._src.tables.containers import require_one_order

# At this radius only the nearest sample moves, so the likelihood is the radius over its distance.
_VANISHING_RADIUS = np.float32(1e-20)
# Scores are logarithms. Those this close count as tied, since batches may round differently.
_TIE_TOLERANCE = 1e-4
# Logits this close to the log of a uniform prior are that prior.
_PRIOR_TOLERANCE = 1e-6


class Conformal(PyTreeNode, saved_as="Conformal"):
    """A conformal predictor: a classifier with its scores on held-out rows. `conformal` makes it.

    Its guarantees hold on average over new rows that are exchangeable with the calibration rows.

    Attributes:
        classifier: the classifier.
        log_odds: those of each calibration row's true class, sorted. If each class is calibrated
            alone, there is a row for each class, padded with NaN.
        typicality: how near each calibration row is to the samples, sorted.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> predictor = ol.conformal(clf, [0.3, 1.2, 4.4], [0, 0, 1])
        >>> print(predictor.p_value([0.9, 50.0]))
        [1.   0.25]
    """

    classifier: Classifier | PreparedClassifier
    log_odds: Float[Array, "*classes scores"]
    typicality: Float[Array, " calibration_rows"]

    def __init__(
        self, classifier: Classifier | PreparedClassifier, log_odds: AnyArray, typicality: AnyArray
    ) -> None:
        log_odds = checks.to_device(log_odds)
        typicality = checks.to_device(typicality)
        set_fields(self, classifier=classifier, log_odds=log_odds, typicality=typicality)

    def __repr__(self) -> str:
        return f"Conformal({self.classifier}, {np.shape(self.typicality)} calibration rows)"

    def predict_set(self, x: Rows, alpha: ArrayLike = 0.1) -> Bool[Array, "*batch classes"]:
        """Marks classes, among which is the true one with probability at least `1 - alpha`.

        A set may be empty. It holds every class if there are fewer than `1 / alpha - 1` calibration
        rows, or if the query has no posterior.
        """
        alpha = _checked_alpha(alpha)
        rows = read_queries(self.classifier.method, self.classifier.samples, x)
        return _on_logits(_prediction_sets, self.classifier, rows, self.log_odds, alpha)

    def p_value(self, x: Rows) -> Float[Array, "*batch"]:
        """Returns p-values, which are small for rows that are unlike the samples.

        An ordinary row gets `a` or less with probability at most `a`. The p-value ranks the row's
        distance to its nearest sample among those of the `n` calibration rows. So it is at
        least `1 / (n + 1)`, and NaN for a query with no posterior.
        """
        clf = _novelty_classifier(self.classifier)
        rows = read_queries(clf.method, clf.samples, x)
        return _on_logits(_p_values, clf, rows, self.typicality)

    @classmethod
    def __from_file__(cls, fields: Fields) -> Self:
        check_classifier(fields["classifier"])
        log_odds = fields["log_odds"]
        typicality = fields["typicality"]
        has_row_per_class = log_odds.shape[:-1] == (fields["classifier"].samples.num_classes,)
        shapes_fit = typicality.ndim == 1 and (
            has_row_per_class or log_odds.shape == typicality.shape
        )
        if not (shapes_fit and _are_sorted_floats(log_odds) and _are_sorted_floats(typicality)):
            raise ValueError("The calibration scores do not fit the classifier.")
        return cls(**fields)


def conformal(clf: AnyModel, x: Rows, y: Labels, per_class: bool = False) -> Conformal:
    """Calibrates prediction sets and a test for novelty, by split conformal prediction.

    Args:
        clf: a classifier, plain or prepared, or a fitted estimator.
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
    if not isinstance(clf, PreparedClassifier):
        clf = labelled_classifier(clf)
    if per_class not in (True, False):
        raise TypeError(f"per_class must be True or False, got {per_class!r}.")
    if checks.is_traced((x, y)) or checks.has_tracer(clf):
        raise TypeError(
            "An argument is traced. Call conformal outside jit, and its methods inside."
        )

    require_one_order(x=x, y=y)
    rows = read_queries(clf.method, clf.samples, x)
    if rows.ndim != 2 or not len(rows):
        raise ValueError(
            f"x must be a table with at least one row, got shape {np.asarray(x).shape}."
        )
    log_odds = np.asarray(_on_logits(_log_odds, clf, rows))
    require_posteriors(~np.isnan(log_odds).all(1), "x")
    labels = class_numbers(clf.samples, y, len(rows))
    require_other_rows(clf.method, clf.samples, np.asarray(rows), labels, "x")
    log_odds = log_odds[np.arange(len(labels)), labels]
    if per_class:
        log_odds = _row_per_class(log_odds, labels, clf.samples.num_classes)
    typicality = np.asarray(_on_logits(_typicality, _novelty_classifier(clf), rows))
    return Conformal(
        clf, *placed_like(clf.samples.points, (np.sort(log_odds), np.sort(typicality)))
    )


def _checked_alpha(alpha: ArrayLike) -> Float[AnyArray, ""]:
    alpha = checks.as_floats(alpha, "alpha")
    if alpha.ndim:
        raise ValueError(f"alpha must be a scalar, got shape {alpha.shape}. Use jax.vmap.")
    if not checks.is_traced(alpha):
        checks.require(np.asarray(0 < float(alpha) < 1), alpha, "alpha", "between 0 and 1")
    return checks.to_device(alpha)


def _novelty_classifier(clf: Classifier | PreparedClassifier) -> Classifier | PreparedClassifier:
    """Returns a classifier whose logits say how near each class's samples are, with no prior."""
    prior = np.ones(clf.samples.num_classes, np.float32)
    temperature = np.ones((), np.float32)
    metric = metric_of(clf.method)
    if metric is None:  # Its likelihood already falls with the distance from a class's mean.
        return replace(clf, prior=prior, temperature=temperature)
    if (columns := columns_of(clf.method)) is not None:
        metric = RangeScaled(columns)
    return assemble(
        Classifier,
        method=Wasserstein(_VANISHING_RADIUS, metric),
        samples=clf.samples,
        prior=prior,
        temperature=temperature,
        mesh_layout=clf.mesh_layout,
    )


def _on_logits(
    function: Callable[..., Array],
    clf: Classifier | PreparedClassifier,
    rows: Float[AnyArray, "*batch features"],
    *arguments: AnyArray,
) -> Array:
    """Applies a jitted function to the logits of some rows, in the runtime's standard batches."""
    if function in (_typicality, _p_values):  # Frequencies say nothing of how typical a row is.
        logits = answer(LOGITS, as_model(clf), rows)
    else:
        logits = classify(LOGITS, clf, rows)
    if checks.is_traced((logits, arguments)) or not logits.size or len(logits.devices()) > 1:
        return function(logits, *arguments)
    size = batches.size_for(logits.size // logits.shape[-1], clf.samples)
    return batches.in_batches(lambda batch, _: function(batch, *arguments), logits, size)


@cheap_jit()
@automatic_axes(lambda logits, *_, **__: logits.sum(-1))
def _prediction_sets(
    logits: Float[Array, "*batch classes"],
    scores: Float[Array, "*classes scores"],
    alpha: Float[Array, ""],
) -> Bool[Array, "*batch classes"]:
    log_odds = _log_odds(logits)
    rank = _ranks if scores.ndim == 1 else jax.vmap(_ranks, in_axes=(0, -1), out_axes=-1)
    num_ranked = 1 + (~jnp.isnan(scores)).sum(-1)
    is_ruled_out = rank(scores, log_odds) <= alpha * num_ranked.astype(alpha.dtype)
    # A traced alpha that is out of range rules nothing out.
    return ~(is_ruled_out & ~jnp.isnan(log_odds) & (alpha < 1))


@cheap_jit()
@automatic_axes(lambda logits, *_, **__: logits.sum(-1))
def _p_values(
    logits: Float[Array, "*batch classes"], scores: Float[Array, " scores"]
) -> Float[Array, "*batch"]:
    typicality = _typicality(logits)
    # A GPU's division is approximate, and could put a p-value on the wrong side of a level.
    by_rank = jnp.asarray(np.arange(len(scores) + 2) / (len(scores) + 1), logits.dtype)
    return nan_where(jnp.isnan(typicality), by_rank[_ranks(scores, typicality)])


@cheap_jit()
def _typicality(logits: Float[Array, "*batch classes"]) -> Float[Array, "*batch"]:
    """Returns the largest of the novelty classifier's logits."""
    # Where every likelihood is 0, the logits are those of the uniform prior.
    is_out_of_reach = (jnp.abs(logits + math.log(logits.shape[-1])) < _PRIOR_TOLERANCE).all(-1)
    return jnp.where(is_out_of_reach, -jnp.inf, logits.max(-1))


@cheap_jit()
def _log_odds(logits: Float[Array, "*batch classes"]) -> Float[Array, "*batch classes"]:
    """Returns `log(p / (1 - p))`, which orders classes as `p` does and never rounds to a tie."""
    is_best = jnp.arange(logits.shape[-1]) == logits.argmax(-1)[..., None]
    shifted = logits - logits.max(-1, keepdims=True)
    # The best class's term is 1. It is kept out of the sum, where it would drown the others.
    terms = jnp.where(is_best, 0, jnp.exp(shifted))
    total = terms.sum(-1, keepdims=True)
    return shifted - jnp.log(jnp.where(is_best, total, 1 + (total - terms)))


def _row_per_class(
    scores: Float[np.ndarray, " rows"], labels: Int[np.ndarray, " rows"], num_classes: int
) -> Float[np.ndarray, "classes longest"]:
    counts = np.bincount(labels, minlength=num_classes)
    table = np.full((num_classes, counts.max()), np.nan, scores.dtype)
    table[np.arange(counts.max()) < counts[:, None]] = scores[np.argsort(labels)]
    return table


def _ranks(scores: Float[Array, " scores"], new: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Counts the rows that score no higher than a new one, itself included. NaN sorts last."""
    return 1 + jnp.searchsorted(scores, new + _TIE_TOLERANCE, side="right")


def _are_sorted_floats(scores: np.ndarray) -> bool:
    return scores.dtype.kind == "f" and np.array_equal(scores, np.sort(scores), equal_nan=True)
