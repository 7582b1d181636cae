"""Changes to the number of rows of samples that change no likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import arrange
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.samples import Samples, host_points

_ROW_FIELDS = ("points", "labels", "weights", "residuals")


def padded_rows(samples: Samples, num_rows: int) -> dict[str, Any]:
    """The row fields, extended with copies of the last row that have weight 0."""
    rows = {name: getattr(samples, name) for name in _ROW_FIELDS}

    def pad(name: str, array: Any) -> Any:
        widths = [(0, num_rows - len(array))] + [(0, 0)] * (array.ndim - 1)
        xp: Any = jnp if checks.is_traced(array) else np
        return xp.pad(xp.asarray(array), widths, mode="constant" if name == "weights" else "edge")

    return {name: pad(name, array) for name, array in rows.items() if array is not None}


def without_repeats(samples: Samples) -> Samples:
    """Sorts the rows, merges equal ones and drops those of weight 0, for `to_standard_size`."""
    weights = np.asarray(samples.weights)
    used = np.flatnonzero(weights)
    table = np.c_[np.asarray(samples.labels), host_points(samples)][used]
    _, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
    rows = {name: getattr(samples, name) for name in _ROW_FIELDS}
    rows = jax.tree.map(lambda array: np.asarray(array)[used[first]], rows)
    rows["weights"] = np.bincount(group.ravel(), weights[used]).astype(weights.dtype)
    return replace(samples, **rows, blocks=None)


def to_standard_size(samples: Samples) -> Samples:
    """Adds at most a quarter more rows, or fills 128, so that similar sizes compile only once."""
    count = max(len(samples.points), 128)
    step = 2 ** (count.bit_length() - 3)
    rows = padded_rows(samples, count + -count % step)
    blocks = arrange(rows["labels"], samples.num_classes)
    return replace(samples, **jax.tree.map(checks.to_device, rows), blocks=blocks)
