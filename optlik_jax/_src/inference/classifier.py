"""A probabilistic classifier made of a method and labelled samples, plain or prepared."""

from typing import Generic, NoReturn, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import nan_unless
from optlik_jax._src.core.pytree import PyTreeNode, assemble, replace, set_fields, static
from optlik_jax._src.core.saveable import Fields
from optlik_jax._src.core.types import AnyArray, ArrayLike, Rows
from optlik_jax._src.data.resizing import count_rows, without_padding
from optlik_jax._src.data.samples import (
    Samples,
    are_split,
    class_labels,
    class_weights,
    labels_and_blocks,
    require_original_labels,
    with_names_of,
    without_names,
)
from optlik_jax._src.grouping.blocks import Blocks
from optlik_jax._src.inference import bayes, questions
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.parameters import check_method, with_radius_of, without_radius
from optlik_jax._src.runtime import cache, preparing
from optlik_jax._src.runtime.calls import answer, without_spare_classes
from optlik_jax._src.runtime.compiling import hidden_from_constant_folding
from optlik_jax._src.runtime.inputs import (
    encode_queries,
    read_queries,
    require_precision,
    takes_empty_rows,
)
from optlik_jax._src.runtime.meshes import on_sample_shards
from optlik_jax._src.runtime.model import MeshLayout, Model, samples_as_queries
from optlik_jax._src.runtime.narrowing import Question
from optlik_jax._src.staging.axes import automatic_axes
from optlik_jax._src.staging.backend import is_on_accelerator
from optlik_jax._src.staging.programs import bounded_jit
from optlik_jax._src.staging.varying import vary_together

MethodT_co = TypeVar("MethodT_co", bound=Method, covariant=True)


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
        return self._answer(questions.LOGITS, x)

    def predict_proba(self, x: Rows) -> Float[Array, "*batch classes"]:
        """Returns the posterior, which is NaN for a query that the model cannot read."""
        return self._answer(questions.PROBABILITIES, x)

    def top_k(self, x: Rows, k: int) -> questions.Best:
        """Returns the probabilities of the `k` most probable classes, and their columns.

        That is `lax.top_k(self.predict_proba(x), k)`, without holding all the probabilities.
        """
        return self._answer(questions.top_k(checked_k(k, self, "k")), x)

    def predict(self, x: Rows) -> Shaped[AnyArray, "*batch"]:
        """Returns the most probable labels.

        Class numbers come as a JAX array, with -1 where the posterior is NaN. Other labels come as
        a NumPy array, and a posterior of NaN is an error. Of those, only booleans can be traced.
        """
        best = self._answer(questions.BEST_CLASS, x)
        if self.samples.classes is None:
            return best
        if self.samples.classes.are_booleans and checks.is_traced(best):
            return best == 1
        if checks.is_traced(best):
            raise TypeError(
                "predict gives labels that JAX cannot trace. Use logits under jit, and "
                "classes[logits.argmax(-1)] outside it."
            )
        numbers = jax.device_get(best)
        require_posteriors(numbers >= 0, "x")
        return self.classes[numbers]

    def leave_one_out_logits(self, rows: ArrayLike | None = None) -> Float[Array, "*batch classes"]:
        """Returns the logits of samples, each with its own row dropped and its class renormalised.

        Args:
            rows: the positions of the samples, from 0. They may be traced, and one that is out of
                range then gives NaN. The default is all the samples, unless they are split.
        """
        require_precision(self.method, self.samples)
        rows = _checked_rows(rows, self)
        model = as_model(self)
        if model.mesh_layout is not None and not are_split(self.samples):
            model = replace(model, preparation=None, mesh_layout=None)
        padded = cast(PreparedClassifier, cache.ready(model).model)
        logits = _leave_one_out_logits(hidden_from_constant_folding(padded), rows)
        return without_spare_classes(logits, rows.ndim, model, padded)

    def encode(self, frame: Rows) -> Shaped[AnyArray, "..."]:
        """Converts a table's rows to the array that the model's functions take under `jit`.

        Columns come in the training order, with categories as codes and dates as seconds from a
        date in the training data. Encoding such an array again changes nothing.
        """
        rows = encode_queries(self.method, self.samples, frame, "frame")
        return rows.copy() if isinstance(rows, np.ndarray) else rows  # It may be a view of `frame`.

    def _answer(self, question: Question, x: Rows) -> PyTree:
        rows = read_queries(self.method, self.samples, x)
        return classify(question, self, rows)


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


def as_model(clf: BaseClassifier[MethodT_co]) -> PreparedClassifier[MethodT_co]:
    """Returns a classifier in the form that the runtime takes, perhaps with no preparation yet."""
    if isinstance(clf, PreparedClassifier):
        return clf
    return assemble(PreparedClassifier, **vars(clf), preparation=None)


def unprepared(clf: Classifier[MethodT_co]) -> PreparedClassifier[MethodT_co]:
    """Returns the form in which each call prepares the samples, so that gradients reach them."""
    layout = clf.mesh_layout if are_split(clf.samples) else None
    return replace(as_model(clf), samples=without_names(clf.samples), mesh_layout=layout)


def freeze_and_prepare(clf: Classifier[MethodT_co]) -> PreparedClassifier[MethodT_co]:
    """Prepares a classifier, even inside a trace. It keeps its names, and shares no array."""
    method = without_radius(clf.method)
    samples = clf.samples
    if checks.has_tracer((method, samples)):
        require_original_labels(samples)
        method, samples = _refuse_derivatives((method, samples))
    method = with_radius_of(clf.method, method)

    model = preparing.prepared(replace(as_model(clf), method=method, samples=samples))
    return checks.unshared(replace(model, samples=with_names_of(samples, model.samples)))


def classify(
    question: Question, clf: BaseClassifier, rows: Float[AnyArray, "*batch features"]
) -> PyTree:
    """Answers a question about the logits, for queries that have been read."""
    return answer(put_to(clf, question), as_model(clf), rows)


def put_to(clf: BaseClassifier, question: Question) -> Question:
    """Returns the question as it applies to a classifier, which may answer for empty rows."""
    takes_empty = takes_empty_rows(clf.method, clf.samples)
    return question._replace(takes_empty_rows=True) if takes_empty else question


def checked_k(k: object, clf: BaseClassifier, name: str) -> int:
    """Checks a number of best classes."""
    k = checks.as_count(k, name)
    if k > clf.samples.num_classes:
        raise ValueError(f"{name} is {k}, but there are only {clf.samples.num_classes} classes.")
    return k


def require_posteriors(has_posterior: Bool[np.ndarray, "..."] | np.bool_, name: str) -> None:
    """Raises an error that names the first query with no posterior."""
    if not has_posterior.all():
        raise ValueError(
            f"Row {has_posterior.argmin()} of {name} has no posterior: it holds infinity, a number "
            "too large for float32, or more missing values than this model takes."
        )


def _checked_rows(rows: ArrayLike | None, clf: BaseClassifier) -> Int[AnyArray, "*batch"]:
    """Returns positions among the samples, whose range is checked if it is known."""
    num_rows: int | None = len(clf.samples.points)
    if isinstance(clf, PreparedClassifier):  # Its samples are followed by padding.
        blocks = clf.samples.blocks
        num_rows = None if checks.is_traced(blocks) else count_rows(clf.samples)
    if rows is None:
        if are_split(clf.samples):
            raise ValueError("These samples are split over devices, with padding. Pass rows.")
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
        values = np.asarray(rows)
        checks.require(
            (values >= 0) & (values < num_rows), rows, "rows", f"from 0 to {num_rows - 1}"
        )
    return rows.copy() if isinstance(rows, np.ndarray) else rows  # It is read after the call ends.


@bounded_jit()
def _leave_one_out_logits(
    clf: PreparedClassifier, rows: Int[AnyArray, "*batch"]
) -> Float[Array, "*batch classes"]:
    @automatic_axes(lambda clf, rows: rows)
    def on_device(clf: PreparedClassifier, rows: Int[Array, "*batch"]) -> Array:
        clf, rows = vary_together((clf, rows))
        _, blocks = labels_and_blocks(clf.samples)
        is_valid = (rows >= 0) & (rows < blocks.sum_over_shards((blocks.slots >= 0).sum()))
        left_out = jnp.where(is_valid, rows, 0).astype(jnp.int32).ravel()
        points = samples_as_queries(clf)
        x = blocks.take(points, blocks.on_this_shard(left_out, len(points)))
        logits = questions.logits_of(clf, Batch(x, left_out))
        return nan_unless(is_valid[..., None], logits.reshape(*rows.shape, blocks.num_classes))

    return on_sample_shards(on_device, clf, jnp.asarray(rows))


def _class_frequencies(samples: Samples, blocks: Blocks) -> Float[AnyArray, " classes"]:
    if checks.is_traced((samples.labels, samples.weights)):
        return questions.class_frequencies(samples.weights, blocks)
    if is_on_accelerator(samples.weights):
        with jax.core.eval_context():
            return questions.class_frequencies(samples.weights, blocks).astype(samples.points.dtype)
    totals = class_weights(samples)
    if not totals.any():
        totals = np.ones_like(totals)
    return (totals / totals.sum()).astype(samples.points.dtype)


@jax.custom_jvp
def _refuse_derivatives(frozen: PyTree) -> PyTree:
    return frozen


@_refuse_derivatives.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise TypeError(
        "prepare freezes the samples and the metric, so they have no derivatives through it. "
        "Call the classifier itself, or wrap them in jax.lax.stop_gradient."
    )
