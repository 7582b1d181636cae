"""A probabilistic classifier made of a method and labelled samples."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.compiling import Effort
from optlik_jax._src.core.deferred import vary_together
from optlik_jax._src.core.numerics import jit, normalised
from optlik_jax._src.core.pytree import Pytree, assign, replace
from optlik_jax._src.data import queries
from optlik_jax._src.data.samples import Samples, blocks_of, coordinates, require_unsharded
from optlik_jax._src.inference import bayes, calls
from optlik_jax._src.inference.evaluation import Model
from optlik_jax._src.methods.base import Batch, Method, check_method


class Predictor(Pytree):
    """A classifier as its jitted functions take it."""

    model: Model
    prior: Array
    temperature: Array

    def __init__(self, model: Model, prior: Array, temperature: Array) -> None:
        assign(self, model=model, prior=prior, temperature=temperature)

    def logits(self, x: Array, wanted: Array | None) -> Array:
        """The logits of `[..., m]` queries that have been read."""

        def of_batch(batch: Batch) -> Array:
            return to_logits(self.model.evaluate(batch), self.prior, self.temperature)

        return self.model.on_usable_rows(of_batch, x, wanted)

    def effort(self) -> Effort:
        """See `Model.effort`."""
        return self.model.effort()

    def call(self, function: calls.RowFunction, x: Any) -> Any:
        """Calls a function of this predictor and of rows."""
        return calls.over_queries(function, self, x)


class Classifier(Pytree, saved_as="Classifier"):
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

    def logits(self, x: ArrayLike) -> Array:
        """`[..., C]` for queries `[..., m]`: the log prior alone where every likelihood is 0."""
        return run(self, _logits, x)

    def predict_proba(self, x: ArrayLike) -> Array:
        """The `[..., C]` posterior: NaN for a query with infinity, or a gap it cannot take."""
        return run(self, probabilities, x)

    def predict(self, x: ArrayLike) -> Array:
        """The `[...]` most probable classes, and -1 where the posterior is NaN."""
        return run(self, _predict, x)

    def leave_one_out_logits(self) -> Array:
        """`[N, C]`: the logits of each sample, with its row dropped and its class renormalised."""
        require_unsharded(self.samples)
        if self.method.has_domain():
            queries.require_offsets_fit(self.samples)
        model = Model(self.method, replace(self.samples, schema=None))
        return _leave_one_out_logits(Predictor(model, self.prior, self.temperature))

    def encode(self, frame: Any) -> Any:
        """A table's rows as the `[Q, m]` array that the model's functions take under `jit`.

        Columns come in the training order, with categories as codes and dates as seconds from a
        date in the training data. Encoding such an array again changes nothing.
        """
        return queries.encoded(self.samples, frame, "frame")

    def predictor(self) -> Predictor:
        """For the library's own use: the classifier with its samples prepared."""

        def make() -> Predictor:
            model = calls.prepared_model(self.method, self.samples)
            return Predictor(model, self.prior, self.temperature)

        return calls.kept_on(self, make, lambda predictor: predictor.model)


def run(clf: Classifier, function: calls.RowFunction, x: ArrayLike) -> Any:
    """Reads the queries, and calls a function of the classifier's predictor."""
    x = calls.read_queries(clf.method, clf.samples, x)
    return clf.predictor().call(function, x)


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
        return _traced_frequencies(replace(samples, schema=None))
    counts = np.bincount(np.asarray(labels), np.asarray(weights), samples.num_classes)
    return (counts / counts.sum()).astype(samples.points.dtype)


def check_classifier(clf: Classifier) -> None:
    """Raises an error unless `clf` is a classifier."""
    checks.require_instance(clf, "clf", Classifier, "ol.Classifier(method, samples)")


@jit()
def _traced_frequencies(samples: Samples) -> Array:
    blocks = blocks_of(samples)
    return normalised(blocks.sum(blocks.pack(normalised(samples.weights)[:, None]))[:, 0])


def _logits(predictor: Predictor, x: Array, wanted: Array | None) -> Array:
    return predictor.logits(x, wanted)


def probabilities(predictor: Predictor, x: Array, wanted: Array | None) -> Array:
    """`predict_proba` for queries that have been read."""
    return bayes.softmax(predictor.logits(x, wanted))


def _predict(predictor: Predictor, x: Array, wanted: Array | None) -> Array:
    logits = predictor.logits(x, wanted)
    return jnp.where(jnp.isnan(logits).any(-1), -1, logits.argmax(-1))


@jit()
def _leave_one_out_logits(predictor: Predictor) -> Array:
    predictor = vary_together(predictor)
    x = coordinates(predictor.model.samples)
    values = predictor.model.evaluate(Batch(x, jnp.arange(len(x), dtype=jnp.int32)))
    return to_logits(values, predictor.prior, predictor.temperature)
