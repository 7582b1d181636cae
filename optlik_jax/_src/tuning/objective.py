"""The rows on which a classifier is judged, and its loss on them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.data.samples import Samples, as_queries, host_points
from optlik_jax._src.inference.classifier import Classifier, to_logits
from optlik_jax._src.inference.likelihood import evaluate

# Jitted functions take it as a `jax.tree_util.Partial`, whose arguments may change freely.
Loss: TypeAlias = Callable[[Array, Array], Array]

# An impossible class gets this much less than the best logit, so that losses stay finite.
_IMPOSSIBLE_MARGIN = 50


class Rows(NamedTuple):
    """Labelled queries, in NumPy. `left_out` is each one's own row among the samples, or None."""

    x: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    left_out: np.ndarray | None

    def take(self, indices: np.ndarray) -> "Rows":
        """The chosen rows."""
        return jax.tree.map(lambda array: array[indices], self)


@dataclasses.dataclass(frozen=True)
class Objective:
    """A loss on some rows, always computed in batches of one size, so it compiles once."""

    rows: Rows
    loss: Loss
    batch_size: int

    def __len__(self) -> int:
        return len(self.rows.labels)

    def subset(self, most: int, rng: np.random.Generator) -> "Objective":
        """The objective on at most this many rows."""
        if len(self) <= most:
            return self
        return dataclasses.replace(self, rows=self.rows.take(rng.permutation(len(self))[:most]))

    def minibatches(self, rng: np.random.Generator) -> Iterator[Rows]:
        """Shuffled epochs without end, or the same rows each time if they make one batch."""
        while len(self) == self.batch_size:
            yield self.rows
        order = np.empty(0, int)
        while True:
            while len(order) < self.batch_size:
                order = np.concatenate([order, rng.permutation(len(self))])
            yield self.rows.take(order[: self.batch_size])
            order = order[self.batch_size :]

    def evaluate(self, clf: Classifier) -> tuple[np.ndarray, np.ndarray]:
        """Every row's `[C]` log-likelihoods, and its weighted loss."""
        count = -(-len(self) // self.batch_size)
        batches = np.resize(np.arange(len(self)), (count, self.batch_size))
        parts = [_evaluate(clf, self.rows.take(batch), self.loss) for batch in batches]
        log_likelihoods, losses = (np.concatenate(part) for part in zip(*parts, strict=True))
        return log_likelihoods[: len(self)], losses[: len(self)].astype(np.float64)


def leave_one_out_rows(samples: Samples) -> Rows:
    """The samples as queries, but for those alone in their class, which nothing can predict."""
    labels, weights = np.asarray(samples.labels), np.asarray(samples.weights)
    members = np.bincount(labels[weights > 0], minlength=samples.num_classes)
    x = np.asarray(as_queries(samples, host_points(samples)))
    rows = Rows(x, labels, weights, np.arange(len(labels), dtype=np.int32))
    return _normalised(rows.take(np.flatnonzero((weights > 0) & (members[labels] > 1))))


def validation_rows(samples: Samples, validation: Samples | tuple[ArrayLike, ArrayLike]) -> Rows:
    """Held-out rows as queries, but for those of classes that have no samples."""
    if isinstance(validation, tuple | list) and len(validation) == 2:
        validation = Samples(*validation, num_classes=samples.num_classes)
    if not isinstance(validation, Samples) or validation.labels is None:
        raise TypeError("validation must be labelled Samples, or a pair (x, y).")
    labels, weights = np.asarray(validation.labels), np.asarray(validation.weights)
    checks.require(
        labels < samples.num_classes, labels, "validation labels", f"below {samples.num_classes}"
    )
    x = np.asarray(as_queries(samples, host_points(validation), "validation"))
    if x.ndim != 2:
        raise ValueError(
            f"validation has points of shape {validation.points.shape}, but the samples have "
            f"shape {samples.points.shape}."
        )
    known = np.isin(labels, np.asarray(samples.labels)[np.asarray(samples.weights) > 0])
    return _normalised(Rows(x, labels, weights, None).take(np.flatnonzero((weights > 0) & known)))


def row_losses(loss: Loss, logits: Array, rows: Rows) -> Array:
    """The weighted loss of each row. Their mean is the objective."""
    floor = jax.lax.stop_gradient(logits.max(-1, keepdims=True)) - _IMPOSSIBLE_MARGIN
    losses = jnp.asarray(
        loss(jnp.where(jnp.isneginf(logits), floor, logits), jnp.asarray(rows.labels))
    )
    if losses.shape not in ((), rows.labels.shape):
        raise ValueError(
            f"loss must return one value for each row, {rows.labels.shape}, got {losses.shape}."
        )
    return losses * rows.weights


def log_likelihoods_and_losses(clf: Classifier, rows: Rows, loss: Loss) -> tuple[Array, Array]:
    """`Objective.evaluate` for one batch, in JAX."""
    x, left_out = jnp.asarray(rows.x), jax.tree.map(jnp.asarray, rows.left_out)
    log_likelihoods = evaluate(clf.method, clf.samples, clf.summary, x, left_out=left_out)
    return log_likelihoods, row_losses(loss, to_logits(clf, log_likelihoods), rows)


_evaluate = jax.jit(log_likelihoods_and_losses)


def _normalised(rows: Rows) -> Rows:
    if not len(rows.weights):
        return rows
    relative = rows.weights / rows.weights.max()
    return rows._replace(weights=relative / relative.mean())
