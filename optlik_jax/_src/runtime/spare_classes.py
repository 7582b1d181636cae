"""Lets models with nearby numbers of classes share their compiled programs.

Outside a trace, a model gets empty classes up to a standard number. Those have a likelihood and a
prior of 0, so they change no answer, and their columns are cut from the results.
"""

from typing import Literal

import jax
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core import checks
from optlik_jax._src.core.backend import is_on_accelerator
from optlik_jax._src.core.programs import bounded_jit
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.core.types import AnyArray
from optlik_jax._src.data.resizing import standard_size
from optlik_jax._src.data.samples import Samples
from optlik_jax._src.runtime.model import Results


def count_with_spare(samples: Samples) -> int:
    """Returns the standard number of classes for some samples."""
    return standard_size(samples.num_classes, minimum=1)


def with_num_classes(samples: Samples, num_classes: int) -> Samples:
    """Adds empty classes after the others."""
    if samples.blocks is None:
        return samples
    blocks = replace(samples.blocks, num_classes=num_classes)
    return replace(samples, blocks=blocks, num_classes=num_classes)


def pad_classes(
    values: Float[AnyArray, " classes"], num_classes: int, mode: Literal["edge", "constant"]
) -> Float[AnyArray, " padded"]:
    """Extends a concrete parameter in NumPy, where a new length compiles nothing."""
    if len(values) == num_classes:
        return values
    with jax.transfer_guard("allow"):
        return checks.to_device(pad_rows(jax.device_get(values), num_classes, mode))


def without_spare_classes(results: Results, axis: int, num_classes: int) -> Results:
    """Cuts the results that have the classes on this axis, which follows those of the queries."""

    def cut(result: Array) -> Array:
        if result.ndim == axis or result.shape[axis] == num_classes:
            return result
        if checks.is_traced(result) or is_on_accelerator(result) or len(result.devices()) > 1:
            return _cut_on_device(result, axis, num_classes)
        index = (*[slice(None)] * axis, slice(num_classes))
        sharding = result.sharding if result.committed else None
        return jax.device_put(jax.device_get(result)[index], sharding)

    return jax.tree.map(cut, results)


@bounded_jit("axis", "num_classes")
def _cut_on_device(result: Array, axis: int, num_classes: int) -> Array:
    return lax.slice_in_dim(result, 0, num_classes, axis=axis)
