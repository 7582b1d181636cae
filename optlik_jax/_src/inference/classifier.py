"""A probabilistic classifier made of a method and labelled samples, plain or prepared.

Both forms answer through one path. A plain classifier first looks up its prepared form, which is
made once and cached, unless its samples or its metric are being traced.
"""

import collections
import functools
import warnings
import weakref
from collections.abc import Hashable, MutableMapping
from typing import Generic, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import is_on_accelerator
from optlik_jax._src.core.blocks import Blocks
from optlik_jax._src.core.numerics import nan_unless, normalised
from optlik_jax._src.core.programs import bounded_jit
from optlik_jax._src.core.pytree import PyTreeNode, assemble, replace, set_fields, static
from optlik_jax._src.core.saveable import Fields
from optlik_jax._src.core.types import AnyArray, ArrayLike, Rows
from optlik_jax._src.core.varying import vary_together
from optlik_jax._src.data.resizing import count_rows, without_padding
from optlik_jax._src.data.samples import (
    Samples,
    class_labels,
    class_weights,
    labels_and_blocks,
    require_original_labels,
    require_unsharded,
    without_names,
)
from optlik_jax._src.inference import bayes
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.parameters import (
    check_method,
    has_radius,
    radius_of,
    with_radius,
    without_radius,
)
from optlik_jax._src.runtime.cache import prepared_model
from optlik_jax._src.runtime.calls import over_queries
from optlik_jax._src.runtime.compiling import hidden_from_constant_folding
from optlik_jax._src.runtime.inputs import encode_queries, read_queries, require_precision
from optlik_jax._src.runtime.model import (
    MeshLayout,
    Model,
    QueryFunction,
    Results,
    log_likelihoods,
    on_usable_rows,
    samples_as_queries,
)
from optlik_jax._src.runtime.preparing import is_immutable, is_outside_meshes, prepare_anew
from optlik_jax._src.runtime.spare_classes import pad_classes, without_spare_classes

MethodT_co = TypeVar("MethodT_co", bound=Method, covariant=True)

# What `for_compiled_calls` has returned, while its argument lives, by options and width of floats.
_COMPILED_FORMS: dict[Hashable, MutableMapping["BaseClassifier", "PreparedClassifier"]] = (
    collections.defaultdict(weakref.WeakKeyDictionary)
)


class BaseClassifier(Generic[MethodT_co]):
    """What a plain and a prepared classifier both have."""

    method: MethodT_co
    samples: Samples
    prior: Float[Array, " classes"]
    temperature: Float[Array, ""]
    mesh_layout: MeshLayout | None

    @property
    def classes(self) -> Shaped[np.ndarray, " classes"]:
        """The label of each column of the probabilities."""
        return class_labels(self.samples)

    def logits(self, x: Rows) -> Float[Array, "*batch classes"]:
        """Returns the logits of queries. Where every likelihood is 0, they are the log prior."""
        return self._answer(logits_of, x)

    def predict_proba(self, x: Rows) -> Float[Array, "*batch classes"]:
        """Returns the posterior, which is NaN for a query that the model cannot read."""
        return self._answer(probabilities_of, x)

    def predict(self, x: Rows) -> Shaped[AnyArray, "*batch"]:
        """Returns the most probable labels.

        Class numbers come as a JAX array, with -1 where the posterior is NaN. Other labels come as
        a NumPy array, so they cannot be traced, and a posterior of NaN is an error. Booleans come
        in NumPy too, but can be traced, and a posterior of NaN gives False.
        """
        best = self._answer(_best_classes, x)
        if self.samples.classes is None:
            return best
        if self.samples.classes.are_booleans:
            return _as_booleans(best)
        if checks.is_traced(best):
            raise TypeError(
                "predict gives labels that JAX cannot trace. Use logits under jit, and "
                "classes[logits.argmax(-1)] outside it."
            )
        require_posteriors(np.asarray(best) >= 0, "x")
        return self.classes[np.asarray(best)]

    def leave_one_out_logits(self, rows: ArrayLike | None = None) -> Float[Array, "*batch classes"]:
        """Returns the logits of samples, each with its own row dropped and its class renormalised.

        Args:
            rows: the positions of the samples, from 0. They may be traced, and one that is out of
                range then gives NaN. The default is all the samples.
        """
        require_unsharded(self.samples)
        require_precision(self.method, self.samples)
        rows = _checked_rows(rows, self)
        clf = for_compiled_calls(self)
        if clf.mesh_layout is not None:  # Only its queries are split.
            clf = replace(clf, preparation=None, mesh_layout=None)
        return _leave_one_out_logits(hidden_from_constant_folding(clf), rows)

    def encode(self, frame: Rows) -> Shaped[AnyArray, "..."]:
        """Converts a table's rows to the array that the model's functions take under `jit`.

        Columns come in the training order, with categories as codes and dates as seconds from a
        date in the training data. Encoding such an array again changes nothing.
        """
        return encode_queries(self.method, self.samples, frame, "frame")

    def _answer(self, function: QueryFunction[Array], x: Rows) -> Array:
        return answer(function, self, read_queries(self.method, self.samples, x))


class Classifier(BaseClassifier[MethodT_co], PyTreeNode, saved_as="Classifier"):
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

    method: MethodT_co
    samples: Samples
    prior: Float[Array, " classes"]
    temperature: Float[Array, ""]
    # Where `shard` has put it, if anywhere.
    mesh_layout: MeshLayout | None = static()

    def __init__(
        self,
        method: MethodT_co,
        samples: Samples,
        prior: ArrayLike | None = None,
        temperature: ArrayLike = 1.0,
    ) -> None:
        _, blocks = labels_and_blocks(samples)
        check_method(method, samples)
        if prior is None:
            prior = _class_frequencies(samples, blocks)
        prior = bayes.as_distribution(prior, "prior", samples.num_classes)
        temperature = checks.as_nonnegative(temperature, "temperature", positive=True)
        if prior.ndim != 1 or temperature.ndim != 0:
            raise ValueError(
                f"prior must have shape [C] and temperature must be a scalar, got shapes "
                f"{prior.shape} and {temperature.shape}."
            )
        set_fields(self, method=method, samples=samples, prior=prior, temperature=temperature)
        set_fields(self, mesh_layout=None)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.method}, {self.samples}, prior={self.prior}, "
            f"temperature={self.temperature})"
        )

    def __saved_fields__(self) -> Fields:
        # Devices belong to a process, so a saved model is on none.
        return {name: value for name, value in vars(self).items() if name != "mesh_layout"}

    @classmethod
    def __from_pickle__(cls, fields: Fields) -> Self:
        return assemble(cls, **fields, mesh_layout=None)


class PreparedClassifier(BaseClassifier[MethodT_co], Model, saved_as="PreparedClassifier"):
    """A classifier whose samples are embedded and indexed. `prepare` makes it.

    It has the classifier's `method`, `prior` and `temperature`, and predicts as that does.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
        >>> @jax.jit
        ... def best_class(model: ol.PreparedClassifier, x: jax.Array) -> jax.Array:
        ...     return model.logits(x).argmax(-1)
        >>> print(best_class(ol.prepare(clf), 3.5))
        1
    """

    method: MethodT_co
    prior: Float[Array, " classes"]
    temperature: Float[Array, ""]

    def __init__(self) -> None:
        raise TypeError("Make a PreparedClassifier with ol.prepare(clf).")

    def __saved_fields__(self) -> Fields:
        # What is prepared depends on the machine, so it is made again where the pickle is opened.
        return {"classifier": as_plain(self)}

    @classmethod
    def __from_pickle__(cls, fields: Fields) -> Self:
        return assemble(cls, **vars(freeze_and_prepare(fields["classifier"])))

    def __setstate__(self, state: Fields) -> None:
        # Earlier releases pickled the attributes, with an index that no longer fits the samples.
        del state["preparation"]
        set_fields(self, **vars(freeze_and_prepare(Classifier.__from_pickle__(state))))


def as_plain(clf: BaseClassifier[MethodT_co]) -> Classifier[MethodT_co]:
    """Returns the plain classifier that a concrete one was prepared from, or a plain one itself."""
    if isinstance(clf, Classifier):
        return clf
    return assemble(
        Classifier,
        method=clf.method,
        samples=without_padding(clf.samples),
        prior=clf.prior,
        temperature=clf.temperature,
        mesh_layout=clf.mesh_layout,
    )


def answer(
    function: QueryFunction[Results],
    clf: BaseClassifier,
    rows: Float[AnyArray, "*batch features"],
    merge_repeats: bool = False,
) -> Results:
    """Calls a function of queries that have been read. `prepared_model` explains the option."""
    spare_classes = not isinstance(rows, jax.core.Tracer)
    model = for_compiled_calls(clf, spare_classes, merge_repeats)
    results = over_queries(function, model, rows)
    if model.samples.num_classes == clf.samples.num_classes:
        return results
    return without_spare_classes(results, rows.ndim - 1, clf.samples.num_classes)


def for_compiled_calls(
    clf: BaseClassifier[MethodT_co], spare_classes: bool = False, merge_repeats: bool = False
) -> PreparedClassifier[MethodT_co]:
    """Returns a classifier as compiled calls take it: without names, and prepared if it can be."""
    key = (spare_classes, merge_repeats, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    forms = _COMPILED_FORMS[key] if is_outside_meshes() else {}
    if clf in forms:
        return forms[clf]

    if isinstance(clf, PreparedClassifier):
        form = _frozen(clf)
    else:
        model = prepared_model(
            clf.method,
            clf.samples,
            clf.mesh_layout,
            merge_repeats=merge_repeats,
            spare_classes=spare_classes and not checks.has_tracer(clf),
        )
        form = with_model(clf, model)
    if form.preparation is not None and is_immutable(clf):
        forms[clf] = form
    return form


def unprepared(clf: Classifier[MethodT_co]) -> PreparedClassifier[MethodT_co]:
    """Returns the form in which each call prepares the samples, so that gradients reach them."""
    return with_model(clf, Model(clf.method, without_names(clf.samples)))


def with_model(clf: BaseClassifier[MethodT_co], model: Model) -> PreparedClassifier[MethodT_co]:
    """Joins a model to a classifier's prior and temperature."""
    prior = pad_classes(clf.prior, model.samples.num_classes, "constant")
    return assemble(PreparedClassifier, **vars(model), prior=prior, temperature=clf.temperature)


def freeze_and_prepare(clf: Classifier[MethodT_co]) -> PreparedClassifier[MethodT_co]:
    """Prepares a classifier, even inside a trace. It keeps its names, and shares no array."""
    require_original_labels(clf.samples)
    method = without_radius(clf.method)
    samples = without_names(clf.samples)
    if checks.has_tracer((method, samples)):
        method, samples = _refuse_derivatives((method, samples))

    samples, preparation = prepare_anew(method, samples, clf.mesh_layout)
    samples = replace(samples, schema=clf.samples.schema, classes=clf.samples.classes)
    model = Model(_with_radius_of(clf.method, method), samples, preparation, clf.mesh_layout)
    return jax.tree.map(checks.private_copy, with_model(clf, model))


def logits_of(
    clf: PreparedClassifier, x: Float[Array, "*batch features"], wanted: Bool[Array, " _"] | None
) -> Float[Array, "*batch classes"]:
    """Returns the logits of queries that have been read."""
    return on_usable_rows(clf, functools.partial(batch_logits, clf), x, wanted)


def probabilities_of(
    clf: PreparedClassifier, x: Float[Array, "*batch features"], wanted: Bool[Array, " _"] | None
) -> Float[Array, "*batch classes"]:
    """Returns the posterior of queries that have been read."""
    return bayes.softmax(logits_of(clf, x, wanted))


def batch_logits(clf: PreparedClassifier, batch: Batch) -> Float[Array, "queries classes"]:
    """Returns the logits of a batch."""
    return bayes.tempered_logits(log_likelihoods(clf, batch), clf.prior, clf.temperature)


def require_posteriors(has_posterior: Bool[np.ndarray, "..."] | np.bool_, name: str) -> None:
    """Raises an error that names the first query with no posterior."""
    if not has_posterior.all():
        raise ValueError(_no_posterior(has_posterior, name))


def _no_posterior(has_posterior: Bool[np.ndarray, "..."] | np.bool_, name: str) -> str:
    return (
        f"Row {has_posterior.argmin()} of {name} has no posterior: it holds infinity, a number "
        "too large for float32, or more missing values than this model takes."
    )


def _as_booleans(best: Int[Array, "*batch"]) -> Bool[AnyArray, "*batch"]:
    """Converts class numbers. pandas takes NumPy's booleans as a mask, but JAX's as names."""
    if checks.is_traced(best):
        return best == 1
    numbers = jax.device_get(best)
    if (numbers < 0).any():
        warnings.warn(f"{_no_posterior(numbers >= 0, 'x')} It gets False.", stacklevel=3)
    return np.asarray(numbers == 1)


def _best_classes(clf: PreparedClassifier, x: Array, wanted: Array | None) -> Int[Array, "..."]:
    logits = logits_of(clf, x, wanted)
    return jnp.where(jnp.isnan(logits).any(-1), -1, logits.argmax(-1))


def _checked_rows(rows: ArrayLike | None, clf: BaseClassifier) -> Int[AnyArray, "*batch"]:
    """Returns positions among the samples, whose range is checked if it is known."""
    num_rows: int | None = len(clf.samples.points)
    if isinstance(clf, PreparedClassifier):  # Its samples are followed by padding.
        blocks = clf.samples.blocks
        num_rows = None if checks.is_traced(blocks) else count_rows(clf.samples)
    if rows is None:
        if num_rows is None:
            raise TypeError(
                "A prepared model that is traced does not know how many samples it has. Pass rows, "
                "such as jnp.arange(num_samples)."
            )
        return np.arange(num_rows, dtype=np.int32)

    rows = checks.as_numbers(rows, "rows")
    if rows.size and rows.dtype.kind not in "iu":
        raise TypeError(f"rows must hold positions as integers, got {rows.dtype}.")
    if num_rows is not None and not checks.is_traced(rows) and not is_on_accelerator(rows):
        rows = np.asarray(rows)
        checks.require((rows >= 0) & (rows < num_rows), rows, "rows", f"from 0 to {num_rows - 1}")
    return rows


@bounded_jit()
def _leave_one_out_logits(
    clf: PreparedClassifier, rows: Int[AnyArray, "*batch"]
) -> Float[Array, "*batch classes"]:
    clf, rows = vary_together((clf, rows))
    num_rows = (clf.samples.blocks.slots >= 0).sum()  # type: ignore[union-attr]
    is_valid = jnp.logical_and(rows >= 0, rows < num_rows)
    left_out = jnp.where(is_valid, rows, 0).astype(jnp.int32).ravel()
    logits = batch_logits(clf, Batch(samples_as_queries(clf)[left_out], left_out))
    return nan_unless(is_valid[..., None], logits.reshape(*rows.shape, clf.samples.num_classes))


def _class_frequencies(samples: Samples, blocks: Blocks) -> Float[AnyArray, " classes"]:
    if checks.is_traced((samples.labels, samples.weights)):
        return _frequencies_in_jax(samples.weights, blocks)
    if is_on_accelerator(samples.weights):
        with jax.core.eval_context():
            return _frequencies_in_jax(samples.weights, blocks).astype(samples.points.dtype)
    totals = class_weights(samples)
    if not totals.any():
        totals = np.ones_like(totals)
    return (totals / totals.sum()).astype(samples.points.dtype)


@bounded_jit()
def _frequencies_in_jax(weights: Float[Array, " rows"], blocks: Blocks) -> Float[Array, " classes"]:
    totals = blocks.sum(blocks.pack(normalised(weights)[:, None]))[:, 0]
    # Without any weight, as in an empty memory bank, all the classes are equally likely.
    return normalised(jnp.where(totals.any(), totals, 1))


def _frozen(clf: PreparedClassifier[MethodT_co]) -> PreparedClassifier[MethodT_co]:
    """Stops the gradients of everything that the preparation depends on, and drops the names."""

    def stop(leaf: Array) -> Array:
        # On a concrete array, `stop_gradient` would cost a dispatch.
        return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    parts = (without_radius(clf.method), without_names(clf.samples), clf.preparation)
    method, samples, preparation = jax.tree.map(stop, parts)
    method = _with_radius_of(clf.method, method)
    return replace(clf, method=method, samples=samples, preparation=preparation)


def _with_radius_of(source: Method, method: Method) -> Method:
    return with_radius(method, radius_of(source)) if has_radius(source) else method


@jax.custom_jvp
def _refuse_derivatives(frozen: PyTree) -> PyTree:
    return frozen


@_refuse_derivatives.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise TypeError(
        "prepare freezes the samples and the metric, so they have no derivatives through it. "
        "Call the classifier itself, or wrap them in jax.lax.stop_gradient."
    )
