"""A probabilistic classifier made of a method and labelled samples."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import Pytree, assign
from optlik_jax._src.data.samples import Samples, as_queries, coordinates, require_unsharded
from optlik_jax._src.inference import bayes
from optlik_jax._src.inference.likelihood import evaluate, on_finite_rows
from optlik_jax._src.methods.base import Method, check_method


class Classifier(Pytree):
    """Classifies by `logits = log(prior) + log_likelihood / temperature`.

    The arguments become attributes of the same names. To change one, build a new classifier.

    Args:
        method: how each class's likelihood is computed, such as `Wasserstein(radius)`.
        samples: labelled `Samples`.
        prior: `[C]`, non-negative. The default is each class's share of the total weight.
        temperature: a positive scalar. At 1 this is the paper's posterior, and below 1 it is
            sharper.

    Example:
        >>> samples = ol.Samples([0.0, 1.0, 4.0, 5.0], labels=[0, 0, 1, 1])
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), samples)
        >>> print(clf.predict([0.5, 4.5]), clf.predict_proba(1.75))
        [0 1] [0.75 0.25]
    """

    method: Method
    samples: Samples
    prior: Array
    temperature: Array
    summary: Any

    def __init__(
        self,
        method: Method,
        samples: Samples,
        prior: ArrayLike | None = None,
        temperature: ArrayLike = 1.0,
    ) -> None:
        checks.require_instance(samples, "samples", Samples, "ol.Samples(points, labels)")
        if samples.labels is None:
            raise ValueError("samples has no labels. Build it as ol.Samples(points, labels).")
        check_method(method, samples)
        if prior is None:
            prior = class_frequencies(samples)
        prior = bayes.as_distribution(prior, "prior", samples.num_classes)
        temperature = checks.as_nonnegative(temperature, "temperature", positive=True)
        if prior.ndim != 1 or temperature.ndim != 0:
            raise ValueError(
                f"prior must have shape [C] and temperature must be a scalar, got shapes "
                f"{prior.shape} and {temperature.shape}."
            )
        assign(
            self,
            method=method,
            samples=samples,
            prior=prior,
            temperature=temperature,
            summary=method.summarise(samples),
        )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.method}, {self.samples}, prior={self.prior}, "
            f"temperature={self.temperature})"
        )

    def logits(self, x: ArrayLike) -> Array:
        """`[..., C]` for queries `[..., m]`: the log prior alone where every likelihood is 0."""
        return _logits(self, as_queries(self.samples, x))

    def predict_proba(self, x: ArrayLike) -> Array:
        """The `[..., C]` posterior. A query that holds NaN or infinity gets NaN."""
        return probabilities(self, as_queries(self.samples, x))

    def predict(self, x: ArrayLike) -> Array:
        """The `[...]` most probable classes, and -1 where the posterior is NaN."""
        return _predict(self, as_queries(self.samples, x))

    def leave_one_out_logits(self) -> Array:
        """`[N, C]`: the logits of each sample, with its row dropped and its class renormalised."""
        require_unsharded(self.samples)
        return _leave_one_out_logits(self)

    def logits_of_queries(self, x: Array) -> Array:
        def of_rows(x: Array) -> Array:
            return to_logits(self, evaluate(self.method, self.samples, self.summary, x))

        return on_finite_rows(of_rows, self.samples, x)


def to_logits(clf: Classifier, log_likelihood: Array) -> Array:
    """Applies the classifier's temperature and prior."""
    temperature = jnp.asarray(clf.temperature, log_likelihood.dtype)
    impossible = jnp.isneginf(log_likelihood)
    tempered = jnp.where(impossible, 0, log_likelihood) / temperature
    logits = bayes.log_joint(jnp.where(impossible, -jnp.inf, tempered), clf.prior)
    return checks.nan_unless(jnp.isfinite(temperature) & (temperature > 0), logits)


def class_frequencies(samples: Samples) -> Any:
    """Each class's share of the total weight."""
    labels, weights = samples.labels, samples.weights
    assert labels is not None
    if checks.is_traced((labels, weights)):
        totals = jax.ops.segment_sum(weights / weights.max(), labels, samples.num_classes)
        return totals / totals.sum()
    counts = np.bincount(np.asarray(labels), np.asarray(weights), samples.num_classes)
    return (counts / counts.sum()).astype(samples.points.dtype)


def check_classifier(clf: Classifier) -> None:
    """Raises an error unless `clf` is a classifier."""
    checks.require_instance(clf, "clf", Classifier, "ol.Classifier(method, samples)")


@jax.jit
def _logits(clf: Classifier, x: Array) -> Array:
    return clf.logits_of_queries(x)


@jax.jit
def probabilities(clf: Classifier, x: Array) -> Array:
    """`predict_proba` for queries that have been through `as_queries`."""
    return bayes.softmax(_logits(clf, x))


@jax.jit
def _predict(clf: Classifier, x: Array) -> Array:
    logits = _logits(clf, x)
    return jnp.where(jnp.isnan(logits).any(-1), -1, logits.argmax(-1))


@jax.jit
def _leave_one_out_logits(clf: Classifier) -> Array:
    x = coordinates(clf.samples)
    rows = jnp.arange(len(x), dtype=jnp.int32)
    return to_logits(clf, evaluate(clf.method, clf.samples, clf.summary, x, left_out=rows))
