"""Predictions for more queries than fit in memory."""

import mmap
import os
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from optlik_jax._src.core import backend, checks
from optlik_jax._src.core.progress import progress_bar
from optlik_jax._src.data import frames, queries
from optlik_jax._src.data.samples import num_features
from optlik_jax._src.inference.classifier import (
    Classifier,
    as_classifier,
    cached_form,
    probabilities,
)
from optlik_jax._src.runtime.calls import for_concrete, read_queries

# The default batch has one input or output for this many (query, sample) pairs, at most.
_PAIRS_A_NUMBER = 64


def predict_batches(
    clf: Classifier,
    x: Any,
    *,
    batch_size: int | None = None,
    out: np.ndarray | None = None,
    progress: bool | None = None,
) -> np.ndarray:
    """`clf.predict_proba` in bounded memory, for any number of queries.

    Rows are regrouped into batches of one size, so a call compiles one shape. The next batch is
    read and sent while the device works on the last.

    Args:
        clf: a `Classifier`, sharded or not, or a fitted estimator.
        x: a `[Q, m]` array, memory-mapped or sparse, a DataFrame, or an iterable of such batches.
        batch_size: the rows computed at once. The default depends on the model's size.
        out: a float `[Q, C]` array to fill, perhaps memory-mapped. If a batch is bad, or the
            iterable raises, the rows before it have been written.
        progress: whether to show a progress bar. The default is to, on a terminal.

    Returns:
        The `[Q, C]` probabilities in NumPy: `out`, or the part of it that an iterable filled.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([[0.0], [4.0]], [0, 1]))
        >>> ol.predict_batches(clf, (np.zeros((rows, 1)) for rows in (3, 1, 5))).shape
        (9, 2)
    """
    clf = as_classifier(clf)
    x = _as_array_or_batches(clf, x)
    total = x.shape[0] if hasattr(x, "shape") else None
    size = _batch_size(clf, batch_size, total)
    num_classes = clf.samples.num_classes
    if out is not None:
        _check_out(out, total, num_classes)

    batches = x if total is None else _slices(x, size)
    rows = _checked_rows(clf, batches, size, None if out is None else len(out))
    parts, written = [], 0
    with progress_bar(progress, total, "predicting", "row") as bar:
        for part in _predictions(clf, _regrouped(rows, size), size):
            if out is None and total is not None:
                out = np.empty((total, num_classes), part.dtype)
            if out is None:
                parts.append(part)
            else:
                out[written : written + len(part)] = part
                _release_pages(out)
            written += len(part)
            bar.update(len(part))

    if out is None:
        return np.concatenate(parts or [np.empty((0, num_classes), clf.samples.points.dtype)])
    if isinstance(out, np.memmap):
        out.flush()
    return out if written == len(out) else out[:written]


def _as_array_or_batches(clf: Classifier, x: Any) -> Any:
    row_ndim = clf.samples.points.ndim - 1
    x = x if frames.is_sparse(x) else frames.dense(x, "x")
    if frames.is_frame(x) or (isinstance(x, list | tuple) and x and _is_row(x[0], row_ndim)):
        x = clf.encode(x)
    x = frames.sliceable(x)
    if hasattr(x, "shape"):
        if len(x.shape) != row_ndim + 1:
            raise ValueError(f"x must have shape {_batch_shape(clf)}, got {tuple(x.shape)}.")
    elif isinstance(x, str | bytes | os.PathLike) or not isinstance(x, Iterable):
        raise TypeError(
            f"x must be an array or an iterable of batches, got {type(x).__name__}. "
            "Open a .npy file with np.load(path, mmap_mode='r')."
        )
    return x


def _is_row(item: Any, row_ndim: int) -> bool:
    return (len(item.shape) if hasattr(item, "shape") else np.ndim(item)) == row_ndim


def _batch_shape(clf: Classifier) -> str:
    return f"[rows, {num_features(clf.samples)}]" if clf.samples.points.ndim == 2 else "[rows]"


def _batch_size(clf: Classifier, requested: int | None, total: int | None) -> int:
    if requested is not None:
        size = checks.as_count(requested, "batch_size")
    else:
        per_row = num_features(clf.samples) + clf.samples.num_classes
        device = backend.holding(clf.samples.points)
        pairs, least = device.batch_pairs, max(device.tile_range[1], 1024)
        most = max(pairs // len(clf.samples.points), least)
        most = min(most, pairs // _PAIRS_A_NUMBER // per_row, 64 * least)
        size = 2 ** (max(most, 1).bit_length() - 1)
    # Powers of four, so that short arrays of many lengths share a few shapes.
    return size if total is None else min(size, 4 ** -(-max(total - 1, 15).bit_length() // 2))


def _check_out(out: np.ndarray, total: int | None, num_classes: int) -> None:
    if not isinstance(out, np.ndarray) or out.dtype.kind != "f":
        given = getattr(out, "dtype", "") if isinstance(out, np.ndarray) else type(out).__name__
        raise TypeError(f"out must be a NumPy array of floats, got {given}.")
    if out.shape[1:] != (num_classes,) or total not in (None, len(out)):
        rows = "rows" if total is None else total
        raise ValueError(f"out must have shape ({rows}, {num_classes}), got {out.shape}.")
    if not out.flags.writeable:
        raise ValueError("out is read-only. Open a memory-mapped file with mode 'w+' or 'r+'.")


def _slices(x: Any, size: int) -> Iterator[Any]:
    for start in range(0, x.shape[0], size):
        yield x[start : start + size]
        _release_pages(x)


def _checked_rows(
    clf: Classifier, batches: Iterable[Any], size: int, capacity: int | None
) -> Iterator[np.ndarray]:
    """Converts the batches, in pieces of at most `size` rows."""
    row = 0
    for position, batch in enumerate(batches):
        try:
            if isinstance(batch, list | tuple) and not batch:
                continue
            if not isinstance(batch, np.ndarray):
                batch = np.asarray(queries.encoded(clf.samples, batch, "the batch"))
            if batch.size == 0 and batch.shape[0] == 0:
                continue
            if batch.ndim != clf.samples.points.ndim:
                raise ValueError(f"Its shape must be {_batch_shape(clf)}, got {batch.shape}.")
            if capacity is not None and row + len(batch) > capacity:
                raise ValueError(f"Its {len(batch)} rows do not fit in out, which has {capacity}.")
            for piece in _slices(batch, size):
                yield read_queries(clf.method, clf.samples, piece, "the batch")
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Cannot use batch {position}, which starts at row {row}: {error}") from None
        row += len(batch)


def _regrouped(pieces: Iterator[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """Joins pieces into batches of `size` rows. The rest comes last, even before an error."""
    held: list[np.ndarray] = []
    count = 0
    try:
        for piece in pieces:
            held.append(piece)
            count += len(piece)
            if count >= size:
                rows = np.concatenate(held)
                held, count = [rows[size:]], count - size
                yield rows[:size]
    except Exception:
        if count:
            yield np.concatenate(held)
        raise
    if count:
        yield np.concatenate(held)


def _predictions(clf: Classifier, batches: Iterator[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """Starts each batch before waiting for the one before it."""
    running: list[tuple[jax.Array, int]] = []
    ready = cached_form(clf)
    predict = for_concrete(probabilities, ready)

    def finish(leaving: int) -> Iterator[np.ndarray]:
        while len(running) > leaving:
            result, count = running.pop(0)
            yield np.asarray(result)[:count]

    try:
        for batch in batches:
            padded = np.pad(batch, ((0, size - len(batch)), (0, 0)), mode="edge")
            # The transfer starts at once, while the device still works on the batch before.
            rows, wanted = jax.device_put((padded, np.arange(size) < len(batch)))
            running.append((predict(ready, rows, wanted), len(batch)))
            running[-1][0].copy_to_host_async()
            yield from finish(leaving=1)
    except Exception:
        yield from finish(leaving=0)
        raise
    yield from finish(leaving=0)


def _release_pages(array: Any) -> None:
    """Takes a mapped file's pages out of this process's memory. The file keeps their contents."""
    # A copy-on-write map would lose its changes.
    if isinstance(array, np.memmap) and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        while isinstance(array, np.ndarray):
            array = array.base
        if isinstance(array, mmap.mmap):
            array.madvise(mmap.MADV_DONTNEED)
