"""A probabilistic classifier made of a method and labelled samples."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import ACCELERATOR
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import jit, normalised
from optlik_jax._src.core.primitive import vary_together
from optlik_jax._src.core.pytree import Pytree, assemble, assign, replace
from optlik_jax._src.data import queries
from optlik_jax._src.data.samples import (
    Samples,
    blocks_of,
    coordinates,
    labels_of,
    require_unsharded,
    unnamed,
)
from optlik_jax._src.inference import bayes
from optlik_jax._src.methods.base import Batch, Method, check_method
from optlik_jax._src.runtime import cache, calls, evaluation
from optlik_jax._src.runtime.evaluation import Likelihood, Preparation


class _Predicts:
    @property
    def classes(self: Any) -> np.ndarray:
        """`[C]`, the label of each column of the probabilities."""
        return labels_of(self.samples)

    def logits(self, x: ArrayLike) -> Array:
        """`[..., C]` for queries `[..., m]`: the log prior alone where every likelihood is 0."""
        return _answer(logits_of, self, x)

    def predict_proba(self, x: ArrayLike) -> Array:
        """The `[..., C]` posterior, which is NaN for a query that the model cannot read."""
        return _answer(probabilities, self, x)

    def predict(self: Any, x: ArrayLike) -> Any:
        """The `[...]` most probable labels.

        Class numbers come as a JAX array, with -1 where the posterior is NaN. Other labels come as
        a NumPy array, so they cannot be traced, and a posterior of NaN is an error.
        """
        best = _answer(_predict, self, x)
        if self.samples.classes is None:
            return best
        if checks.is_traced(best):
            raise TypeError(
                "predict gives labels that JAX cannot trace. Use logits under jit, and "
                "classes[logits.argmax(-1)] outside it."
            )
        require_posteriors(np.asarray(best) >= 0, "x")
        return self.classes[np.asarray(best)]


class Classifier(_Predicts, Pytree, saved_as="Classifier"):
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
        )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.method}, {self.samples}, prior={self.prior}, "
            f"temperature={self.temperature})"
        )

    def leave_one_out_logits(self) -> Array:
        """`[N, C]`: the logits of each sample, with its row dropped and its class renormalised."""
        require_unsharded(self.samples)
        if self.method.has_domain():
            queries.require_offsets_fit(self.samples)
        return _leave_one_out_logits(unprepared(self))

    def encode(self, frame: Any) -> Any:
        """A table's rows as the `[Q, m]` array that the model's functions take under `jit`.

        Columns come in the training order, with categories as codes and dates as seconds from a
        date in the training data. Encoding such an array again changes nothing.
        """
        return queries.encoded(self.samples, frame, "frame")


class PreparedClassifier(_Predicts, Likelihood):
    """What `prepare` returns. It has a classifier's `method`, `prior` and `temperature`."""

    prior: Array
    temperature: Array


def prepare(clf: Classifier) -> PreparedClassifier:
    """A classifier with its samples embedded and indexed, to pass to `jit` as an argument.

    Gradients reach the queries, the radii, the temperature and the prior. The samples and the
    metric are frozen, as by `stop_gradient`: their leaves get zeros, and must not be changed. To
    train those, use the classifier itself. Differentiating them through `prepare` is an error.

    Args:
        clf: the classifier.

    Returns:
        A pytree with the classifier's `logits`, `predict_proba` and `predict`.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> print(jax.jit(lambda ready, x: ready.predict(x))(ol.prepare(clf), 3.5))
        1
    """
    clf = as_classifier(clf)
    if checks.has_tracer(frozen := (clf.method.without_radius(), clf.samples)):
        method, samples = _refuse_derivatives(frozen)
        clf = replace(clf, method=_with_radius_of(clf.method, method), samples=samples)
    ready = cached_form(clf)
    if ready.preparation is None and type(ready) is PreparedClassifier:
        # The kernel's index is left to each call, since the device is not known here.
        ready = replace(ready, preparation=_prepare_anywhere(ready.method, ready.samples))
    names = {"schema": clf.samples.schema, "classes": clf.samples.classes}
    return replace(ready, samples=replace(ready.samples, **names))


@functools.singledispatch
def cached_form(clf: Any) -> PreparedClassifier:
    """A classifier as its jitted functions take it: prepared once, unless it is traced."""
    return replace(unprepared(clf), **vars(cache.prepared_likelihood(clf.method, clf.samples)))


@cached_form.register
def _frozen(ready: PreparedClassifier) -> PreparedClassifier:
    def constant(leaf: Any) -> Any:
        return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    parts = ready.method.without_radius(), unnamed(ready.samples), ready.preparation
    method, samples, preparation = jax.tree.map(constant, parts)
    method = _with_radius_of(ready.method, method)
    return replace(ready, method=method, samples=samples, preparation=preparation)


def unprepared(clf: Classifier) -> PreparedClassifier:
    """The form in which each call prepares the samples, so that every gradient reaches them."""
    fields = {"method": clf.method, "prior": clf.prior, "temperature": clf.temperature}
    return assemble(PreparedClassifier, **fields, samples=unnamed(clf.samples), preparation=None)


@functools.singledispatch
def call(ready: PreparedClassifier, function: calls.RowFunction, x: Any) -> Any:
    """Calls a function of queries that have been read. A sharded classifier has its own way."""
    return calls.over_queries(function, ready, x)


@functools.singledispatch
def logits_of(ready: PreparedClassifier, x: Array, wanted: Array | None) -> Array:
    """The logits of `[..., m]` queries that have been read."""

    def of_batch(batch: Batch) -> Array:
        return to_logits(evaluation.evaluate(ready, batch), ready.prior, ready.temperature)

    return evaluation.on_usable_rows(ready, of_batch, x, wanted)


def to_logits(log_likelihood: Array, prior: Array, temperature: Array) -> Array:
    """Applies a temperature and a prior."""
    temperature = jnp.asarray(temperature, log_likelihood.dtype)
    impossible = jnp.isneginf(log_likelihood)
    tempered = jnp.where(impossible, 0, log_likelihood) / temperature
    logits = bayes.log_joint(jnp.where(impossible, -jnp.inf, tempered), prior)
    return checks.nan_unless(jnp.isfinite(temperature) & (temperature > 0), logits)


def class_frequencies(samples: Samples) -> Any:
    """Each class's share of the total weight."""
    labels, weights = samples.labels, samples.weights
    assert labels is not None
    if checks.is_traced((labels, weights)):
        return _traced_frequencies(unnamed(samples))
    counts = np.bincount(np.asarray(labels), np.asarray(weights), samples.num_classes)
    return (counts / counts.sum()).astype(samples.points.dtype)


def require_posteriors(usable: Any, name: str) -> None:
    """Raises an error that names the first query with no posterior."""
    if not usable.all():
        raise ValueError(
            f"Row {usable.argmin()} of {name} has no posterior: it holds infinity, a number too "
            "large for float32, or a missing value that this model does not take."
        )


@functools.singledispatch
def as_classifier(model: Any) -> Classifier:
    """The classifier in a model, with the model's labels. The estimator registers its own way."""
    check_classifier(model)
    return model


@functools.singledispatch
def same_kind_as(model: Any, clf: Classifier) -> Any:
    """The inverse of `as_classifier`, for a classifier that has changed."""
    return clf


def check_classifier(clf: Classifier) -> None:
    """Raises an error unless `clf` is a classifier."""
    checks.require_instance(clf, "clf", Classifier, "ol.Classifier(method, samples)")


@jit()
def _traced_frequencies(samples: Samples) -> Array:
    blocks = blocks_of(samples)
    return normalised(blocks.sum(blocks.pack(normalised(samples.weights)[:, None]))[:, 0])


def _answer(function: calls.RowFunction, clf: Any, x: ArrayLike) -> Array:
    x = calls.read_queries(clf.method, clf.samples, x)
    return call(cached_form(clf), function, x)


def probabilities(ready: PreparedClassifier, x: Array, wanted: Array | None) -> Array:
    """`predict_proba` for queries that have been read."""
    return bayes.softmax(logits_of(ready, x, wanted))


def _predict(ready: PreparedClassifier, x: Array, wanted: Array | None) -> Array:
    logits = logits_of(ready, x, wanted)
    return jnp.where(jnp.isnan(logits).any(-1), -1, logits.argmax(-1))


@jit()
def _leave_one_out_logits(ready: PreparedClassifier) -> Array:
    ready = vary_together(ready)
    x = coordinates(ready.samples)
    values = evaluation.evaluate(ready, Batch(x, jnp.arange(len(x), dtype=jnp.int32)))
    return to_logits(values, ready.prior, ready.temperature)


@jit()
def _prepare_anywhere(method: Method, samples: Samples) -> Preparation:
    return evaluation.preparation_of(method, samples, True, ACCELERATOR)


def _with_radius_of(given: Method, method: Method) -> Method:
    return method if method.radius_field is None else method.with_radius(given.get_radius())


@jax.custom_jvp
def _refuse_derivatives(frozen: Any) -> Any:
    return frozen


@_refuse_derivatives.defjvp
def _(*_: Any) -> Any:
    raise TypeError(
        "prepare freezes the samples and the metric, so they have no derivatives through it. "
        "Call the classifier itself, or wrap them in jax.lax.stop_gradient."
    )
