"""Predictions for more queries than fit in memory."""

import collections
from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import backend_of
from optlik_jax._src.core.placement import placed_like
from optlik_jax._src.core.progress import progress_bar
from optlik_jax._src.core.sizes import next_power_of, pad_rows, previous_power_of_two
from optlik_jax._src.core.types import AnyArray, Rows
from optlik_jax._src.data.samples import Samples, num_features
from optlik_jax._src.inference.classifier import (
    BaseClassifier,
    for_compiled_calls,
    probabilities_of,
)
from optlik_jax._src.inference.models import AnyModel, classifier_in
from optlik_jax._src.runtime.calls import bound_to, over_queries
from optlik_jax._src.serving.streams import (
    Sliceable,
    as_array_or_batches,
    read_batches,
    release_pages,
)

# A batch that is cut short for a short input still has this many rows.
_MIN_BATCH_SIZE = 16
# Against many samples, a batch still has this many rows, or a full tile if that is more.
_EFFICIENT_BATCH_SIZE = 1024
# Against few, it has at most this many times as many, beyond which only the memory grows.
_MAX_BATCH_FACTOR = 64
# A batch's inputs and outputs hold at most one number for this many (query, sample) pairs.
_PAIRS_PER_NUMBER = 64
# The batches that a device has to work on while the host waits for a result, or reads more.
_BATCHES_AHEAD = 2


def predict_batches(
    clf: AnyModel,
    x: Rows | Iterable[Rows],
    *,
    batch_size: int | None = None,
    out: np.ndarray | None = None,
    progress: bool | None = None,
) -> Float[np.ndarray, "queries classes"]:
    """Computes `clf.predict_proba` in bounded memory, for any number of queries.

    Rows on the host are regrouped into batches of one size, so a call compiles one shape. Rows on
    an accelerator stay there. The next batches are read and sent while the device works.

    Args:
        clf: a classifier, which may be prepared or sharded, or a fitted estimator.
        x: a `[Q, m]` array, memory-mapped or sparse, a DataFrame, or an iterable of such batches.
        batch_size: the rows computed at once. The default depends on the model's size.
        out: a float `[Q, C]` array to fill, perhaps memory-mapped. If a batch is bad, or the
            iterable raises, the rows before it have been written.
        progress: whether to show a progress bar. The default is to, on a terminal.

    Returns:
        The probabilities in NumPy: `out`, or the part of it that an iterable filled.

    Example:
        >>> clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([[0.0], [4.0]], [0, 1]))
        >>> ol.predict_batches(clf, (np.zeros((rows, 1)) for rows in (3, 1, 5))).shape
        (9, 2)
    """
    clf = classifier_in(clf)
    source = as_array_or_batches(clf, x)
    num_rows = source.shape[0] if isinstance(source, Sliceable) else None
    num_classes = clf.samples.num_classes
    size = _batch_size(clf.samples, batch_size, num_rows)
    if out is not None:
        _check_out(out, num_rows, num_classes)

    batches = read_batches(clf, source, size, capacity=None if out is None else len(out))
    parts = []
    num_written = 0
    with progress_bar(progress, num_rows, "predicting", "row") as bar:
        for part in _predictions(clf, batches, size):
            if out is None and num_rows is not None:
                out = np.empty((num_rows, num_classes), part.dtype)
            if out is None:
                parts.append(part)
            else:
                out[num_written : num_written + len(part)] = part
                release_pages(out)
            num_written += len(part)
            bar.update(len(part))

    if out is None:
        return np.concatenate(parts or [np.empty((0, num_classes), clf.samples.points.dtype)])
    if isinstance(out, np.memmap):
        out.flush()
    return out if num_written == len(out) else out[:num_written]


def _batch_size(samples: Samples, requested: int | None, num_rows: int | None) -> int:
    size = _default_size(samples) if requested is None else checks.as_count(requested, "batch_size")
    if num_rows is None:
        return size
    # Short inputs are padded to a power of four, so that many lengths share a few programs.
    return min(size, max(_MIN_BATCH_SIZE, next_power_of(4, num_rows)))


def _default_size(samples: Samples) -> int:
    backend = backend_of(samples.points)
    efficient = max(backend.max_tile_queries, _EFFICIENT_BATCH_SIZE)
    by_work = max(backend.batch_pairs // len(samples.points), efficient)
    numbers_per_row = num_features(samples) + samples.num_classes
    by_memory = backend.batch_pairs // _PAIRS_PER_NUMBER // numbers_per_row
    return previous_power_of_two(min(by_work, by_memory, _MAX_BATCH_FACTOR * efficient))


def _check_out(out: object, num_rows: int | None, num_classes: int) -> None:
    if not isinstance(out, np.ndarray) or out.dtype.kind != "f":
        actual = out.dtype if isinstance(out, np.ndarray) else type(out).__name__
        raise TypeError(f"out must be a NumPy array of floats, got {actual}.")
    if out.shape[1:] != (num_classes,) or num_rows not in (None, len(out)):
        rows = "rows" if num_rows is None else num_rows
        raise ValueError(f"out must have shape ({rows}, {num_classes}), got {out.shape}.")
    if not out.flags.writeable:
        raise ValueError("out is read-only. Open a memory-mapped file with mode 'w+' or 'r+'.")


def _predictions(
    clf: BaseClassifier, batches: Iterator[Float[AnyArray, "rows features"]], size: int
) -> Iterator[Float[np.ndarray, "rows classes"]]:
    """Yields each batch's probabilities. It reads and starts more while the device works."""
    model = for_compiled_calls(clf, spare_classes=True)
    predict = bound_to(model, probabilities_of)
    running: collections.deque[tuple[Array, int]] = collections.deque()

    def finish_all_but(num_left: int) -> Iterator[np.ndarray]:
        while len(running) > num_left:
            probabilities, num_rows = running.popleft()
            yield np.asarray(probabilities)[:num_rows, : clf.samples.num_classes]

    try:
        for batch in batches:
            if isinstance(batch, Array):
                probabilities = over_queries(probabilities_of, model, batch)
            else:
                # The transfer starts at once, while the device still works on the batch before.
                padded = (pad_rows(batch, size), np.arange(size) < len(batch))
                probabilities = predict(*jax.device_put(placed_like(model.samples.points, padded)))
            probabilities.copy_to_host_async()
            running.append((probabilities, len(batch)))
            yield from finish_all_but(_BATCHES_AHEAD)
    except Exception:
        yield from finish_all_but(0)
        raise
    yield from finish_all_but(0)
