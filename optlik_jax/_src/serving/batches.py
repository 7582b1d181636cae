"""Predictions for more queries than fit in memory."""

import collections
import math
from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.sizes import next_power_of
from optlik_jax._src.core.types import AnyArray, Rows
from optlik_jax._src.inference.classifier import (
    BaseClassifier,
    as_model,
    classify,
    probabilities_of,
)
from optlik_jax._src.inference.models import AnyModel, classifier_in
from optlik_jax._src.runtime import cache
from optlik_jax._src.runtime.batches import padded, size_for
from optlik_jax._src.runtime.calls import program
from optlik_jax._src.runtime.inputs import takes_empty_rows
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
    size = size_for(math.inf if num_rows is None else num_rows, clf.samples)
    if batch_size is not None:
        size = checks.as_count(batch_size, "batch_size")
        if num_rows is not None and num_rows < size:  # Short inputs share a few programs.
            size = min(size, next_power_of(4, num_rows))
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
    model = as_model(clf)
    takes_empty = takes_empty_rows(clf.method, clf.samples)
    predict = cache.ready(model).bind(
        program, function=probabilities_of, takes_empty_rows=takes_empty
    )
    running: collections.deque[tuple[Array, int]] = collections.deque()

    def finish_all_but(num_left: int) -> Iterator[np.ndarray]:
        while len(running) > num_left:
            probabilities, num_rows = running.popleft()
            yield np.asarray(probabilities)[:num_rows, : clf.samples.num_classes]

    try:
        for batch in batches:
            if isinstance(batch, Array):
                probabilities = classify(probabilities_of, clf, batch)
            else:
                # The transfer starts at once, while the device still works on the batch before.
                rows = jax.device_put(placed_like(model.samples.points, padded(batch, size)))
                probabilities = predict(*rows)
            probabilities.copy_to_host_async()
            running.append((probabilities, len(batch)))
            yield from finish_all_but(_BATCHES_AHEAD)
    except Exception:
        yield from finish_all_but(0)
        raise
    yield from finish_all_but(0)
