"""The rows on which a classifier is evaluated, and its loss on them."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.promotion import jit_with_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.core.types import Labels
from optlik_jax._src.core.types import Rows as Table
from optlik_jax._src.data.samples import Samples, class_numbers, exact_points, without_names
from optlik_jax._src.inference.bayes import tempered_logits
from optlik_jax._src.inference.classifier import Classifier, PreparedClassifier
from optlik_jax._src.methods.base import Batch, Method
from optlik_jax._src.methods.parameters import takes_missing
from optlik_jax._src.runtime import model
from optlik_jax._src.runtime.inputs import read_own_samples, read_queries

# Jitted functions take it as a `jax.tree_util.Partial`, whose arguments may change freely.
Loss: TypeAlias = Callable[[Array, Array], Array]

# An impossible class gets this much less than the best logit, so that losses stay finite.
IMPOSSIBLE_MARGIN = 50


class Rows(NamedTuple):
    """Labelled queries, in NumPy. `left_out` is each one's own row among the samples, or None."""

    x: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    left_out: np.ndarray | None

    def take(self, indices: np.ndarray) -> "Rows":
        """The chosen rows."""
        return jax.tree.map(lambda array: array[indices], self)


class Minibatch(NamedTuple):
    """The rows of one step.

    Attributes:
        rows: with weights that add up to about 1.
        wanted: false for the rows that only fill the batch.
        hidden: `[N]`, samples that none of the rows may see, or None.
        points: what stands in for the samples' points, or None.
    """

    rows: Rows
    wanted: np.ndarray
    hidden: np.ndarray | None
    points: Array | None


@dataclasses.dataclass(frozen=True)
class Objective:
    """A loss on some rows, always computed in batches of one size, so it compiles once.

    Attributes:
        rows: with weights of mean 1.
        loss: see `Loss`.
        batch_size: rows of weight 0 fill a batch that is short.
        groups: `[N]`, each sample's group. A row then sees no sample of its own group.
        folds: each row's fold. A batch then holds rows of one fold alone.
        views: the samples' points as each fold sees them.
    """

    rows: Rows
    loss: Loss
    batch_size: int
    groups: np.ndarray | None = None
    folds: np.ndarray | None = None
    views: Sequence[Any] | None = None

    def __len__(self) -> int:
        return len(self.rows.labels)

    @property
    def is_one_batch(self) -> bool:
        """Whether every step sees the same rows."""
        return len(self) <= self.batch_size and self.folds is None

    def subset(self, most: int, rng: np.random.Generator) -> "Objective":
        """The objective on at most this many rows."""
        if len(self) <= most:
            return self
        chosen, folds = rng.permutation(len(self)), self.folds
        if folds is not None:  # Few folds make few batches.
            chosen = chosen[np.argsort(folds[chosen], kind="stable")]
            folds = folds[chosen[:most]]
        return dataclasses.replace(self, rows=self.rows.take(chosen[:most]), folds=folds)

    def minibatches(self, rng: np.random.Generator) -> Iterator[Minibatch]:
        """Shuffled epochs without end, or the same rows each time if they make one batch."""
        if self.is_one_batch:
            whole = self._batch(np.arange(len(self)))
            while True:
                yield whole
        while True:
            yield from map(self._batch, self._parts(rng.permutation(len(self))))

    def evaluate(
        self, clf: PreparedClassifier, function: Callable[..., Any] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every row's `[C]` log-likelihoods, and its weighted loss.

        `function(clf, batch, loss)` may stand in for `evaluate_batch`, if it is compiled already.
        """
        parts = self._parts(np.arange(len(self)))
        found = [(function or _evaluate_batch)(clf, self._batch(part), self.loss) for part in parts]
        order = np.argsort(np.concatenate(parts))
        log_likelihoods, losses = (
            np.concatenate([np.asarray(a)[: len(p)] for a, p in zip(arrays, parts, strict=True)])
            for arrays in zip(*found, strict=True)
        )
        return log_likelihoods[order], losses[order].astype(np.float64) * self.rows.weights

    def _parts(self, order: np.ndarray) -> list[np.ndarray]:
        """Splits rows into batches, with the folds in turn."""
        folds = [order]
        if self.folds is not None:
            folds = [order[self.folds[order] == fold] for fold in np.unique(self.folds)]
        by_fold = [np.array_split(fold, ceil_div(len(fold), self.batch_size)) for fold in folds]
        return [
            part for turn in itertools.zip_longest(*by_fold) for part in turn if part is not None
        ]

    def _batch(self, indices: np.ndarray) -> Minibatch:
        rows = self.rows.take(np.resize(indices, self.batch_size))
        wanted = np.arange(self.batch_size) < len(indices)
        rows = rows._replace(weights=(rows.weights * wanted / len(indices)).astype(rows.x.dtype))
        points = (
            None if self.views is None or self.folds is None else self.views[self.folds[indices[0]]]
        )
        if self.groups is None:
            return Minibatch(rows, wanted, None, points)
        hidden = np.isin(self.groups, self.groups[rows.left_out])
        return Minibatch(rows._replace(left_out=None), wanted, hidden, points)


def leave_one_out_rows(method: Method, samples: Samples, groups: np.ndarray | None = None) -> Rows:
    """The samples as queries, but for those alone in their class, which nothing can predict."""
    labels, weights = np.asarray(samples.labels), np.asarray(samples.weights)
    members = labels[weights > 0]
    if groups is not None:
        members = np.unique(np.c_[labels, groups][weights > 0], axis=0)[:, 0]
    counts = np.bincount(members, minlength=samples.num_classes)
    x = read_own_samples(method, samples)
    rows = Rows(x, labels, weights, np.arange(len(labels), dtype=np.int32))
    return _normalised(rows.take(np.flatnonzero((weights > 0) & (counts[labels] > 1))))


def validation_rows(clf: Classifier, validation: Samples | tuple[Table, Labels]) -> Rows:
    """Held-out rows as queries, but for those of classes that have no samples."""
    samples = clf.samples
    if isinstance(validation, tuple | list) and len(validation) == 2:
        (given, labels), weights = validation, None
    elif isinstance(validation, Samples) and validation.labels is not None:
        given, labels = exact_points(validation), validation.labels
        weights = np.asarray(validation.weights)
    else:
        raise TypeError("validation must be labelled Samples, or a pair (x, y).")
    x = np.asarray(read_queries(clf.method, samples, given, "validation"))
    if x.ndim != 2:
        raise ValueError(
            f"validation has points of shape {np.asarray(given).shape}, but the samples have "
            f"shape {samples.points.shape}."
        )
    usable = checks.usable_rows(x, takes_missing(clf.method))
    if not usable.all():
        raise ValueError(f"validation must be finite, but row {usable.argmin()} is not.")
    own_names = validation.classes if isinstance(validation, Samples) else samples.classes
    if isinstance(validation, Samples) and own_names is not None:
        labels = own_names.array()[np.asarray(labels)]
    labels = class_numbers(samples if own_names else without_names(samples), labels, len(x))
    weights = np.ones(len(x)) if weights is None else weights
    known = np.isin(labels, np.asarray(samples.labels)[np.asarray(samples.weights) > 0])
    return _normalised(Rows(x, labels, weights, None).take(np.flatnonzero((weights > 0) & known)))


def row_losses(loss: Loss, logits: Array, labels: Array) -> Array:
    """The loss of each row, before its weight."""
    floor = jax.lax.stop_gradient(logits.max(-1, keepdims=True)) - IMPOSSIBLE_MARGIN
    losses = jnp.asarray(loss(jnp.where(jnp.isneginf(logits), floor, logits), labels))
    if losses.shape not in ((), labels.shape):
        raise ValueError(
            f"loss must return one value for each row, {labels.shape}, got {losses.shape}."
        )
    return jnp.broadcast_to(losses, labels.shape)


def evaluate_batch(clf: PreparedClassifier, batch: Minibatch, loss: Loss) -> tuple[Array, Array]:
    """A batch's `[B, C]` log-likelihoods and `[B]` losses."""
    rows = jax.tree.map(jnp.asarray, batch.rows)
    if batch.hidden is not None:
        weights = jnp.where(batch.hidden, 0, clf.samples.weights)
        clf = replace(clf, samples=replace(clf.samples, weights=weights), preparation=None)
    if batch.points is not None:  # These are known to be valid, so XLA need not visit them.
        view = replace(clf.samples, points=batch.points)
        preparation = model.prepare_samples(clf.method, view, reused=False)
        preparation = preparation._replace(valid=jnp.asarray(True))
        clf = replace(clf, samples=view, preparation=preparation)
    log_likelihoods = model.log_likelihoods(
        clf, Batch(rows.x, rows.left_out, jnp.asarray(batch.wanted))
    )
    logits = tempered_logits(log_likelihoods, clf.prior, clf.temperature)
    return log_likelihoods, row_losses(loss, logits, rows.labels)


_evaluate_batch = jit_with_promotion()(evaluate_batch)


def _normalised(rows: Rows) -> Rows:
    if not len(rows.weights):
        return rows
    relative = rows.weights.astype(np.float64) / rows.weights.max()
    return rows._replace(weights=relative / relative.mean())
