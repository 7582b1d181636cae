"""A loss on held-out rows, and the minibatches in which it is computed."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from optlik_jax._src.core.numerics import at_full_precision
from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.tuning.held_out import HeldOutRows, Minibatch

# Takes `[rows, classes]` logits and `[rows]` labels. Jitted functions take it as a
# `jax.tree_util.Partial`, whose arguments may change with no new compilation.
Loss: TypeAlias = Callable[[Array, Array], Array]

# An impossible class gets this much less than the best logit, so that losses stay finite.
IMPOSSIBLE_MARGIN = 50


@dataclasses.dataclass(frozen=True)
class Objective:
    """A loss on some rows, always computed in batches of one size, so that it compiles once.

    Attributes:
        rows: the rows.
        loss: see `Loss`.
        batch_size: a batch with fewer rows is padded.
        groups: the group of each sample. A batch then sees no sample from its rows' groups.
        folds: the fold of each row. A batch then holds the rows of one fold alone.
        views: for each fold, what stands in for the samples' points.
    """

    rows: HeldOutRows
    loss: Loss
    batch_size: int
    groups: Int[np.ndarray, " samples"] | None = None
    folds: Int[np.ndarray, " rows"] | None = None
    views: Sequence[Float[Array, "samples features"]] | None = None

    def __len__(self) -> int:
        return len(self.rows.labels)

    @property
    def is_one_batch(self) -> bool:
        """Whether every step sees the same rows."""
        return len(self) <= self.batch_size and self.folds is None

    def subset(self, max_rows: int, rng: np.random.Generator) -> Self:
        """Returns the objective on at most this many random rows."""
        if len(self) <= max_rows:
            return self
        chosen = rng.permutation(len(self))
        if self.folds is not None:  # Few folds make few batches.
            chosen = chosen[np.argsort(self.folds[chosen], kind="stable")]
        return dataclasses.replace(
            self._on_rows(chosen[:max_rows]), batch_size=min(self.batch_size, max_rows)
        )

    def shuffled(self, rng: np.random.Generator) -> Self:
        """Returns the objective with its rows in a random order, so that fixed batches are fair."""
        return self if self.is_one_batch else self._on_rows(rng.permutation(len(self)))

    def split(self, order: Int[np.ndarray, " rows"]) -> list[Int[np.ndarray, " _"]]:
        """Splits the rows, in some order, into those of each batch. The folds take turns."""
        folds = [order]
        if self.folds is not None:
            folds = [order[self.folds[order] == fold] for fold in np.unique(self.folds)]
        by_fold = [np.array_split(fold, ceil_div(len(fold), self.batch_size)) for fold in folds]
        turns = itertools.zip_longest(*by_fold)
        return [part for turn in turns for part in turn if part is not None]

    def minibatch(self, indices: Int[np.ndarray, " chosen"]) -> Minibatch:
        """Returns the batch of some rows of one fold."""
        rows = self.rows.take(indices)
        batch = Minibatch.of(rows, self.batch_size)
        if self.views is not None and self.folds is not None:
            batch = batch._replace(sample_points=self.views[self.folds[indices[0]]])
        if self.groups is not None:
            batch = batch.seeing(~np.isin(self.groups, self.groups[rows.positions]))
        return batch

    def minibatches(self, rng: np.random.Generator) -> Iterator[Minibatch]:
        """Yields shuffled epochs without end, or the same rows each time if they are one batch."""
        if self.is_one_batch:
            yield from itertools.repeat(jax.device_put(self.minibatch(np.arange(len(self)))))
        while True:
            yield from map(self.minibatch, self.split(rng.permutation(len(self))))

    def fixed_batches(self) -> list[Minibatch]:
        """Returns batches that hold each row once."""
        return [self.minibatch(part) for part in self.split(np.arange(len(self)))]

    def join(self, by_batch: Sequence[AnyArray]) -> np.ndarray:
        """Drops the padding from results on `fixed_batches`, and puts their rows back in order."""
        first = by_batch[0]
        joined = np.empty((len(self), *first.shape[1:]), first.dtype)
        for part, results in zip(self.split(np.arange(len(self))), by_batch, strict=True):
            joined[part] = np.asarray(results)[: len(part)]
        return joined

    def _on_rows(self, chosen: Int[np.ndarray, " chosen"]) -> Self:
        folds = None if self.folds is None else self.folds[chosen]
        return dataclasses.replace(self, rows=self.rows.take(chosen), folds=folds)


def row_losses(
    loss: Loss, logits: Float[Array, "rows classes"], labels: Int[Array, " rows"]
) -> Float[Array, " rows"]:
    """Returns the loss of each row, before its weight."""
    floor = lax.stop_gradient(logits.max(-1, keepdims=True)) - IMPOSSIBLE_MARGIN
    logits = jnp.where(jnp.isneginf(logits), floor, logits)
    losses = jnp.asarray(at_full_precision(loss)(logits, labels))
    if losses.shape not in ((), labels.shape):
        raise ValueError(
            f"loss must return one value for each row, {labels.shape}, got {losses.shape}."
        )
    return jnp.broadcast_to(losses, labels.shape)
