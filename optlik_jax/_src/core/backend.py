"""The one place that asks which platform a program is for."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array, lax
from jax.interpreters import mlir

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Backend:
    """What suits a platform. No answer depends on it, beyond rounding.

    Attributes:
        is_cpu: whether the search is a better default than the sort.
        has_custom_calls: whether the program may call the compiled kernel.
        scatters: see `Blocks`.
        tile_numbers: the size of one working array for a tile of queries.
        tile_range: the fewest and the most queries in a tile.
        fused_features: the features that one pass over a tile of distances adds up.
        batch_pairs: the (query, sample) pairs in one call of `predict_batches`.
        step_pairs: those in one step of tuning.
    """

    is_cpu: bool
    has_custom_calls: bool
    scatters: bool
    tile_numbers: int
    tile_range: tuple[int, int]
    fused_features: int
    batch_pairs: int
    step_pairs: int


# A CPU's tile stays in cache, and its queries for eight features in vector registers.
CPU = Backend(True, True, True, 2**19, (16, 256), 8, 2**27, 2**20)
# An exported program has to run without this package.
EXPORTED_CPU = dataclasses.replace(CPU, has_custom_calls=False)
# An accelerator's tile gives each launch enough work.
ACCELERATOR = Backend(False, False, False, 2**26, (1, 8192), 32, 2**31, 2**27)
# Sound on every platform, for small problems and second derivatives.
PORTABLE = dataclasses.replace(EXPORTED_CPU, scatters=False)


def for_lowering(context: mlir.LoweringRuleContext, platform: str | None) -> Backend:
    """The back end of a program that is being lowered for `platform`."""
    if platform != "cpu":
        return ACCELERATOR
    return EXPORTED_CPU if context.module_context.lowering_parameters.for_export else CPU


def on_each_backend(function: Callable[[Backend], T], numbers: float = float("inf")) -> T:
    """Traces a plain JAX function for each back end. Lowering keeps the one that it needs.

    Args:
        function: the computation.
        numbers: the working memory that it would need untiled. One tile is traced only once.
    """
    if numbers <= PORTABLE.tile_numbers:
        return function(PORTABLE)
    return lax.platform_dependent(
        cpu=lambda: function(EXPORTED_CPU), default=lambda: function(ACCELERATOR)
    )


def holding(array: Array) -> Backend:
    """The back end of the device that holds an array, for decisions made on the host."""
    if not isinstance(array, Array):
        return CPU
    device: Any = next(iter(array.sharding.device_set))
    return CPU if device.platform == "cpu" else ACCELERATOR
