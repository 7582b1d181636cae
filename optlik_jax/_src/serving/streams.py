"""Reads queries from an array, a file or an iterable, as batches of one size."""

import dataclasses
import mmap
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, Protocol, TypeGuard, cast, runtime_checkable

import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.core.types import AnyArray, Rows
from optlik_jax._src.data import queries
from optlik_jax._src.data.samples import Samples, num_features
from optlik_jax._src.inference.classifier import BaseClassifier
from optlik_jax._src.runtime.inputs import EmptyRows, read_queries
from optlik_jax._src.staging.backend import is_on_accelerator
from optlik_jax._src.tables import containers


@runtime_checkable
class Sliceable(Protocol):
    """An array of any library, which may be sparse, or lie in a file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> Rows: ...


@dataclasses.dataclass(frozen=True)
class _LazyColumn:
    """Rows that have a length and slices but no shape, as in a Hugging Face dataset."""

    column: Sequence[object]
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice, /) -> Rows:
        return self.column[rows]


def as_array_or_batches(clf: BaseClassifier, x: object) -> Sliceable | Iterable[Rows]:
    """Tells one table of rows from an iterable of such tables."""
    ndim = clf.samples.points.ndim
    if containers.is_arrow_stream(x):
        return cast(Iterable[Rows], x)
    if _is_sequence_of_rows(x, ndim):
        return _LazyColumn(x, (len(x), *clf.samples.points.shape[1:]))
    if not isinstance(x, list | tuple):
        x = x.tocsr() if containers.is_sparse(x) else containers.unpacked(x, "x")
    if containers.is_frame(x):
        x = queries.encode(clf.samples, cast(Rows, x), "x")
    if isinstance(x, Array) and not is_on_accelerator(x):
        x = np.asarray(x)  # NumPy slices without compiling.
    if isinstance(x, Sliceable):
        if len(x.shape) != ndim:
            raise ValueError(f"x must have shape {_shape_text(clf.samples)}, got {tuple(x.shape)}.")
        return x
    if isinstance(x, str | bytes | os.PathLike | Mapping) or not isinstance(x, Iterable):
        raise TypeError(
            f"x must be an array or an iterable of batches, got {type(x).__name__}. "
            "Open a .npy file with np.load(path, mmap_mode='r')."
        )
    return x


def read_batches(
    clf: BaseClassifier, source: Sliceable | Iterable[Rows], size: int, capacity: int | None
) -> Iterator[Float[AnyArray, "rows features"]]:
    """Yields queries in batches of `size` rows. The rest comes last, even before an error.

    Rows that are on an accelerator stay there, so they are split, and never joined to others.

    Args:
        clf: the classifier that will answer them.
        source: what `as_array_or_batches` returned.
        size: the rows in a batch.
        capacity: the most rows that there is room for, if there is a limit.
    """
    batches = _slices(source, size) if isinstance(source, Sliceable) else source
    waiting: list[np.ndarray] = []
    num_waiting = 0
    try:
        for piece in _read_pieces(clf, batches, size, capacity):
            if is_on_accelerator(piece):
                if num_waiting:
                    yield np.concatenate(waiting)
                waiting = []
                num_waiting = 0
                yield piece
                continue
            waiting.append(np.asarray(piece))
            num_waiting += len(piece)
            if num_waiting >= size:
                rows = np.concatenate(waiting)
                waiting = [rows[size:]]
                num_waiting -= size
                yield rows[:size]
    except Exception:
        if num_waiting:
            yield np.concatenate(waiting)
        raise
    if num_waiting:
        yield np.concatenate(waiting)


def release_pages(array: object) -> None:
    """Takes a mapped file's pages out of this process's memory. The file keeps their contents."""
    # A copy-on-write map would lose its changes.
    if isinstance(array, np.memmap) and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        while isinstance(array, np.ndarray):
            array = array.base
        if isinstance(array, mmap.mmap):
            array.madvise(mmap.MADV_DONTNEED)


def _read_pieces(
    clf: BaseClassifier, batches: Iterable[Rows], size: int, capacity: int | None
) -> Iterator[Float[AnyArray, "rows features"]]:
    """Converts the user's batches, in pieces of at most `size` rows. An error names its batch."""
    first_row = 0
    empty_rows = EmptyRows()
    for position, batch in enumerate(batches):
        if isinstance(batch, list | tuple) and not batch:
            continue
        try:
            rows = _as_table(clf.samples, batch)
            if capacity is not None and first_row + len(rows) > capacity:
                raise ValueError(f"Its {len(rows)} rows do not fit in out, which has {capacity}.")
            for piece in _slices(rows, size):
                yield read_queries(clf.method, clf.samples, piece, "the batch", empty_rows)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            message = f"Cannot use batch {position}, which starts at row {first_row}: {error}"
            raise kind(message) from None
        first_row += len(rows)
    empty_rows.warn("x")


def _as_table(samples: Samples, batch: Rows) -> AnyArray:
    # An array may be a large mapped file, so it is only read piece by piece.
    if not isinstance(batch, np.ndarray) or _is_structured(batch):
        batch = queries.encode(samples, batch, "the batch")
    if not is_on_accelerator(batch) and not isinstance(batch, np.ndarray):
        batch = np.asarray(batch)  # NumPy slices without compiling.
    is_empty = batch.shape[:1] == (0,)
    if batch.ndim != samples.points.ndim and not is_empty:
        raise ValueError(f"Its shape must be {_shape_text(samples)}, got {batch.shape}.")
    return batch


def _slices(x: Sliceable, size: int) -> Iterator[Rows]:
    for start in range(0, x.shape[0], size):
        yield x[start : start + size]
        release_pages(x)


def _is_sequence_of_rows(x: Any, ndim: int) -> TypeGuard[Sequence[object]]:
    """Looks at the first item of a list, or of anything else with a length, slices and no shape."""
    has_slices = isinstance(x, Sized) and hasattr(x, "__getitem__") and not hasattr(x, "shape")
    if not has_slices or isinstance(x, str | bytes | Mapping) or not len(x):
        return False
    try:
        first = x[:1][0]
    except (LookupError, TypeError):  # It takes no slices, like many a loader of batches.
        return False
    if containers.is_frame(first) or _is_structured(first):
        return False
    if isinstance(first, Mapping) or (ndim == 2 and containers.names_in_row(first)):
        return True
    shape = first.shape if hasattr(first, "shape") else np.asarray(first, object).shape
    is_batch_of_dicts = len(shape) == 1 and isinstance(next(iter(first), None), Mapping)
    return len(shape) == ndim - 1 and not is_batch_of_dicts


def _is_structured(x: object) -> bool:
    return isinstance(x, np.ndarray) and x.dtype.names is not None


def _shape_text(samples: Samples) -> str:
    return f"[rows, {num_features(samples)}]" if samples.points.ndim == 2 else "[rows]"
