"""Predictions for more queries than fit in memory."""

import collections
import math
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias, overload

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from tqdm import tqdm

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.sizes import next_power_of
from optlik_jax._src.core.types import AnyArray, Rows
from optlik_jax._src.inference import questions
from optlik_jax._src.inference.classifier import BaseClassifier, as_model, checked_k, put_to
from optlik_jax._src.inference.models import AnyModel, classifier_in
from optlik_jax._src.runtime import cache
from optlik_jax._src.runtime.batches import padded, size_for
from optlik_jax._src.runtime.calls import answer, program
from optlik_jax._src.runtime.narrowing import Question
from optlik_jax._src.runtime.progress import progress_bar
from optlik_jax._src.serving.streams import (
    Sliceable,
    as_array_or_batches,
    read_batches,
    release_pages,
)
from optlik_jax._src.staging.placement import placed_like

# The batches that a device has to work on while the host waits for a result, or reads more.
_BATCHES_AHEAD = 2


Queries: TypeAlias = Rows | Iterable[Rows]


@overload
def predict_batches(
    clf: AnyModel,
    x: Queries,
    *,
    batch_size: int | None = ...,
    out: np.ndarray | None = ...,
    progress: bool | None = ...,
    top_k: None = ...,
) -> Float[np.ndarray, "queries classes"]: ...


@overload
def predict_batches(
    clf: AnyModel,
    x: Queries,
    *,
    batch_size: int | None = ...,
    out: tuple[np.ndarray, np.ndarray] | None = ...,
    progress: bool | None = ...,
    top_k: int,
) -> tuple[Float[np.ndarray, "queries k"], Int[np.ndarray, "queries k"]]: ...


def predict_batches(
    clf: AnyModel,
    x: Queries,
    *,
    batch_size: int | None = None,
    out: np.ndarray | tuple[np.ndarray, np.ndarray] | None = None,
    progress: bool | None = None,
    top_k: int | None = None,
) -> np.ndarray | tuple[np.ndarray, ...]:
    """Computes `clf.predict_proba` or `clf.top_k` in bounded memory, for any number of queries.

    Rows on the host are regrouped into batches of one size, so a call compiles one shape. Rows on
    an accelerator stay there. The next batches are read and sent while the device works.

    Args:
        clf: a classifier, which may be prepared or sharded, or a fitted estimator.
        x: a `[Q, m]` array, memory-mapped or sparse, a DataFrame, or an iterable of such batches.
        batch_size: the rows computed at once. The default depends on the model's size.
        out: a float `[Q, C]` array to fill, perhaps memory-mapped, or with `top_k` a float and an
            integer `[Q, k]` array. If a batch is bad, or the iterable raises, the rows before it
            have been written.
        progress: whether to show a progress bar. The default is to, on a terminal.
        top_k: how many of the most probable classes to return. The default is all, in their order.

    Returns:
        The probabilities in NumPy: `out`, or the part of it that an iterable filled. With `top_k`,
        a pair of those and their columns.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([[0.0], [4.0]], [0, 1]))
        >>> ol.predict_batches(clf, (np.zeros((rows, 1)) for rows in (3, 1, 5))).shape
        (9, 2)
    """
    clf = classifier_in(clf)
    source = as_array_or_batches(clf, x)
    num_rows = source.shape[0] if isinstance(source, Sliceable) else None
    size = size_for(math.inf if num_rows is None else num_rows, clf.samples)
    if batch_size is not None:
        size = checks.as_count(batch_size, "batch_size")
        if num_rows is not None and num_rows < size:  # Short inputs share a few programs.
            size = min(size, next_power_of(4, num_rows))

    if top_k is None:
        width = clf.samples.num_classes
        question = questions.PROBABILITIES
        dtypes = [clf.samples.points.dtype]
    else:
        width = checked_k(top_k, clf, "top_k")
        question = questions.top_k(width)
        dtypes = [clf.samples.points.dtype, np.dtype(np.int32)]
    outs = None if out is None else _checked_outs(out, dtypes, num_rows, width)

    batches = read_batches(clf, source, size, capacity=None if outs is None else len(outs[0]))
    with progress_bar(progress, num_rows, "predicting", "row") as bar:
        answers = _answers(put_to(clf, question), clf, batches, size, width, bar)
        results = _collected(answers, outs, num_rows) or [np.empty((0, width), d) for d in dtypes]
    return results[0] if top_k is None else tuple(results)


def _checked_outs(
    out: object, dtypes: list[np.dtype], num_rows: int | None, width: int
) -> list[np.ndarray]:
    outs: list[Any] = list(out) if isinstance(out, tuple | list) and len(dtypes) > 1 else [out]
    if len(outs) != len(dtypes):
        raise TypeError("With top_k, out must be a pair of arrays: for probabilities and columns.")
    for array, dtype in zip(outs, dtypes, strict=True):
        is_wide_enough = dtype.kind == "f" or getattr(array, "itemsize", 0) >= dtype.itemsize
        if (
            not isinstance(array, np.ndarray)
            or array.dtype.kind != dtype.kind
            or not is_wide_enough
        ):
            actual = array.dtype if isinstance(array, np.ndarray) else type(array).__name__
            kind = "floats" if dtype.kind == "f" else "int32 or int64"
            raise TypeError(f"out must be a NumPy array of {kind}, got {actual}.")
        if array.shape[1:] != (width,) or num_rows not in (None, len(array)):
            rows = "rows" if num_rows is None else num_rows
            raise ValueError(f"out must have shape ({rows}, {width}), got {array.shape}.")
        if not array.flags.writeable:
            raise ValueError("out is read-only. Open a memory-mapped file with mode 'w+' or 'r+'.")
        num_rows = len(array)
    return outs


def _collected(
    answers: Iterator[list[np.ndarray]], outs: list[np.ndarray] | None, num_rows: int | None
) -> list[np.ndarray]:
    """Writes the batches' answers into `outs`, or into new arrays. With no batch there are none."""
    if outs is None and num_rows is None:
        return [np.vstack(parts) for parts in zip(*answers, strict=True)]
    num_written = 0
    for parts in answers:
        outs = outs or [np.empty((num_rows or 0, part.shape[1]), part.dtype) for part in parts]
        for out, part in zip(outs, parts, strict=True):
            out[num_written : num_written + len(part)] = part
            release_pages(out)
        num_written += len(parts[0])
    for out in outs or ():
        if isinstance(out, np.memmap):
            out.flush()
    return [out if num_written == len(out) else out[:num_written] for out in outs or []]


def _answers(
    question: Question,
    clf: BaseClassifier,
    batches: Iterator[Float[AnyArray, "rows features"]],
    size: int,
    width: int,
    bar: tqdm,
) -> Iterator[list[np.ndarray]]:
    """Yields each batch's answers. It reads and starts more while the device works."""
    model = as_model(clf)
    predict = cache.ready(model).bind(program, question=question)
    running: collections.deque[tuple[list[Array], int]] = collections.deque()

    def finish_all_but(num_left: int) -> Iterator[list[np.ndarray]]:
        while len(running) > num_left:
            results, num_rows = running.popleft()
            yield [np.asarray(result)[:num_rows, :width] for result in results]
            bar.update(num_rows)

    try:
        for batch in batches:
            if isinstance(batch, Array):
                results = answer(question, model, batch)
            else:
                # The transfer starts at once, while the device still works on the batch before.
                rows = jax.device_put(placed_like(model.samples.points, padded(batch, size)))
                results = predict(*rows)
            running.append((jax.copy_to_host_async(jax.tree.leaves(results)), len(batch)))
            yield from finish_all_but(_BATCHES_AHEAD)
    except Exception:
        yield from finish_all_but(0)
        raise
    yield from finish_all_but(0)
