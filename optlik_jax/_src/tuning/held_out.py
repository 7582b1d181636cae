"""Labelled rows that a model is evaluated on, and the samples as those rows may see them.

A sample matches itself at no cost, so it must not see its own row. Nor may it see the rest of its
group or its fold. A `Minibatch` says what is hidden, for `tune`, `fit` and `grid_search` alike.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Num, PyTree

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import AnyArray, Labels, Rows
from optlik_jax._src.data.copies import with_copies_merged
from optlik_jax._src.data.samples import (
    Samples,
    are_split,
    class_numbers,
    named_points,
    without_names,
)
from optlik_jax._src.data.shards import read_labels_and_weights, read_rows
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.divergences import Divergence
from optlik_jax._src.methods.parameters import metric_of, takes_missing
from optlik_jax._src.runtime import model
from optlik_jax._src.runtime.inputs import read_own_samples, read_queries, require_other_rows
from optlik_jax._src.runtime.meshes import on_sample_shards
from optlik_jax._src.staging.placement import placed_like
from optlik_jax._src.tables.containers import require_one_order

# Of split samples, this many for each class are read as queries, within these bounds.
_SPLIT_ROWS_PER_CLASS = 256
_SPLIT_ROWS = (2**13, 2**16)


class HeldOutRows(NamedTuple):
    """Labelled queries, in NumPy.

    Attributes:
        x: the queries, as `read_queries` gives them.
        labels: their classes.
        weights: positive, with mean 1.
        positions: where each lies among the samples, or None if they are not samples.
        class_factors: those of a `Batch`, if they do not come from the metric.
    """

    x: Float[np.ndarray, "rows features"]
    labels: Int[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]
    positions: Int[np.ndarray, " rows"] | None
    class_factors: Float[np.ndarray, "rows classes"] | None = None

    def take(self, indices: Int[np.ndarray, " chosen"]) -> Self:
        """Returns some of the rows, with the weights that they have."""
        return jax.tree.map(lambda array: array[indices], self)


class Minibatch(NamedTuple):
    """The rows of one compiled call, and what they see of the samples.

    Attributes:
        queries: the rows, followed by padding that is not wanted.
        labels: their classes.
        weights: their shares of the batch's loss.
        sample_counts: how often each sample counts, which is 0 to hide it. None means once.
        sample_points: what stands in for the samples' points, or None.
    """

    queries: Batch
    labels: Int[Array, " rows"]
    weights: Float[Array, " rows"]
    sample_counts: Num[AnyArray, " samples"] | Bool[AnyArray, " samples"] | None = None
    sample_points: Float[Array, "samples features"] | None = None

    @classmethod
    def of(cls, rows: HeldOutRows, size: int) -> Self:
        """Pads rows to a size. Each sees every sample but itself."""
        num_rows = len(rows.labels)
        padded = rows.take(np.resize(np.arange(num_rows), size))
        wanted = np.arange(size) < num_rows
        weights = (padded.weights * wanted / num_rows).astype(rows.x.dtype)
        # They stay in NumPy until a compiled call takes them, which is quicker than `device_put`.
        queries: PyTree = (padded.x, padded.positions, wanted, padded.class_factors)
        targets: PyTree = (padded.labels, weights)
        return cls(Batch(*queries), *targets)

    def seeing(
        self, sample_counts: Num[np.ndarray, " samples"] | Bool[np.ndarray, " samples"]
    ) -> Self:
        """Has the rows see the samples by these counts, and by no other rule."""
        return self._replace(
            queries=self.queries._replace(left_out=None), sample_counts=sample_counts
        )

    def view_of(self, clf: PreparedClassifier) -> PreparedClassifier:
        """Returns a classifier as the rows see it, inside a trace."""
        samples = clf.samples
        if self.sample_counts is not None:
            samples = replace(samples, weights=samples.weights * self.sample_counts)
            clf = replace(clf, samples=samples, preparation=None)
        if self.sample_points is None:
            return clf
        samples = replace(samples, points=self.sample_points)
        preparation = model.prepare_samples(clf.method, samples, reused=False)
        # These points are known to be valid, so XLA need not visit them.
        preparation = preparation._replace(valid=jnp.asarray(True))
        return replace(clf, samples=samples, preparation=preparation)

    def log_likelihoods(self, clf: PreparedClassifier) -> Float[Array, "rows classes"]:
        """Measures the rows against the samples that they see, inside a trace."""
        return on_sample_shards(model.log_likelihoods, self.view_of(clf), self.queries)


def for_holding_out(clf: Classifier, remedy: str) -> Classifier:
    """Returns a classifier whose own samples can evaluate it, since copies are now one row."""
    if getattr(metric_of(clf.method), "projection", None) is not None:
        raise ValueError(
            "This model's metric was fitted to the labels of its samples, so it predicts those far "
            f"better than new rows. {remedy}"
        )
    if isinstance(clf.method, Divergence):  # To those, copies are all the evidence there is.
        return clf
    return replace(clf, samples=placed_like(clf.samples.points, with_copies_merged(clf.samples)))


def leave_one_out_rows(
    method: Method, samples: Samples, groups: Int[np.ndarray, " rows"] | None = None
) -> HeldOutRows:
    """Returns the samples as queries, but for those that nothing could predict.

    Those are the samples whose class has no other sample, or no other group. Of split samples,
    only `max_split_rows` are drawn.
    """
    labels, weights = read_labels_and_weights(samples)
    is_used = weights > 0
    members = labels[is_used]
    if groups is not None:
        members = np.unique(np.column_stack([labels, groups])[is_used], axis=0)[:, 0]
    has_others = np.bincount(members, minlength=samples.num_classes)[labels] > 1

    positions = np.flatnonzero(is_used & has_others).astype(np.int32)
    if are_split(samples):
        drawn = np.random.default_rng(0).permutation(positions)[: max_split_rows(samples)]
        positions = np.sort(drawn)
    x = read_rows(functools.partial(read_own_samples, method), samples, positions)
    return _only(
        np.ones(len(x), bool), HeldOutRows(x, labels[positions], weights[positions], positions)
    )


def max_split_rows(samples: Samples) -> int:
    """Returns how many split samples may be read as queries, so that they are never gathered."""
    return int(np.clip(_SPLIT_ROWS_PER_CLASS * samples.num_classes, *_SPLIT_ROWS))


def validation_rows(clf: Classifier, validation: Samples | tuple[Rows, Labels]) -> HeldOutRows:
    """Returns a user's rows as queries, but for those of classes that have no samples."""
    samples = clf.samples
    if isinstance(validation, tuple | list) and len(validation) == 2:
        require_one_order(x=validation[0], y=validation[1])
        x = _read_validation_points(clf, validation[0])
        labels = class_numbers(samples, validation[1], len(x))
        weights = np.ones(len(x))
    elif isinstance(validation, Samples) and validation.labels is not None:
        x = _read_validation_points(clf, named_points(validation))
        labels = np.asarray(validation.labels)
        if validation.classes is None or validation.classes.are_booleans:
            labels = class_numbers(without_names(samples), labels, len(x))
        else:
            labels = class_numbers(samples, validation.classes.array()[labels], len(x))
        weights = np.asarray(validation.weights)
    else:
        raise TypeError("validation must be labelled Samples, or a pair (x, y).")

    require_other_rows(clf.method, samples, x[weights > 0], labels[weights > 0], "validation")
    own_labels, own_weights = read_labels_and_weights(samples)
    has_samples = np.isin(labels, own_labels[own_weights > 0])
    return _only((weights > 0) & has_samples, HeldOutRows(x, labels, weights, None))


def _read_validation_points(clf: Classifier, points: Rows) -> Float[np.ndarray, "rows features"]:
    x = np.asarray(read_queries(clf.method, clf.samples, points, "validation"))
    if x.ndim != 2:
        raise ValueError(
            f"validation has points of shape {np.asarray(points).shape}, but the samples have "
            f"shape {clf.samples.points.shape}."
        )
    is_usable = checks.usable_rows(x, takes_missing(clf.method))
    if not is_usable.all():
        raise ValueError(f"validation must be finite, but row {is_usable.argmin()} is not.")
    return x


def _only(is_kept: Bool[np.ndarray, " rows"], rows: HeldOutRows) -> HeldOutRows:
    """Keeps some rows, and scales their weights to a mean of 1."""
    rows = rows.take(np.flatnonzero(is_kept))
    if not is_kept.any():
        return rows
    relative = rows.weights.astype(np.float64) / rows.weights.max()
    return rows._replace(weights=relative / relative.mean())
