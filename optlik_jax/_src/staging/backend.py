"""The one place that asks which platform a program is for."""

import dataclasses
import enum
import functools
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import mlir

from optlik_jax._src.core.types import AnyArray

T = TypeVar("T")


class Platform(enum.Enum):
    """The kinds of device that get different programs."""

    CPU = enum.auto()
    CUDA = enum.auto()  # NVIDIA's GPUs.
    OTHER = enum.auto()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Backend:
    """What suits a platform. No answer depends on it, beyond rounding.

    Attributes:
        kind: whose algorithms to choose.
        has_custom_calls: whether the program may call code that is not XLA's own.
        is_stand_in: whether a CPU runs the program that a GPU would get.
        use_scatter: whether sums over classes may scatter. That suits a CPU. Elsewhere it becomes
            atomic operations, which are slow and add in a different order in each run.
        tile_elements: the size of one working array for a tile of queries.
        min_tile_queries: the fewest queries in a tile.
        max_tile_queries: the most.
        fused_features: the features that one pass over a tile of distances adds up.
        batch_numbers: the most logits and features in one batch of queries.
    """

    kind: Platform
    has_custom_calls: bool
    is_stand_in: bool = False
    use_scatter: bool
    tile_elements: int
    min_tile_queries: int
    max_tile_queries: int
    fused_features: int
    batch_numbers: int

    @property
    def is_cpu(self) -> bool:
        return self.kind is Platform.CPU


CPU = Backend(
    kind=Platform.CPU,
    has_custom_calls=True,
    use_scatter=True,
    tile_elements=2**19,  # 2 MiB of float32, which stays in cache.
    min_tile_queries=16,  # One AVX-512 register of float32.
    max_tile_queries=256,
    fused_features=8,  # XLA vectorises a longer chunk badly.
    batch_numbers=2**22,
)
# An exported program has to run without this package, and so without its C++ kernel.
EXPORTED_CPU = dataclasses.replace(CPU, has_custom_calls=False)
# These sizes give each launch enough work, and fit in 2 GiB, as `make gpu-check` holds.
# They were never timed on a device.
ACCELERATOR = Backend(
    kind=Platform.OTHER,
    has_custom_calls=False,
    use_scatter=False,
    tile_elements=2**26,  # 256 MiB of float32.
    min_tile_queries=1,
    max_tile_queries=8192,
    fused_features=32,
    batch_numbers=2**24,
)
CUDA = dataclasses.replace(ACCELERATOR, kind=Platform.CUDA, has_custom_calls=True)
_STAND_IN = dataclasses.replace(CUDA, is_stand_in=True)
# Sound on every platform, for small problems and for second derivatives.
PORTABLE = dataclasses.replace(EXPORTED_CPU, use_scatter=False)


def register_lowering(primitive: Primitive, rule: Callable[..., Sequence[mlir.ir.Value]]) -> None:
    """Has `rule(backend, context, *operands, **params)` lower a primitive for every platform."""

    def lower(
        platform: str | None, context: mlir.LoweringRuleContext, *operands: object, **params: object
    ) -> Sequence[mlir.ir.Value]:
        return rule(_backend_for_lowering(context, platform), context, *operands, **params)

    # None stands for every platform that has no rule of its own.
    for platform in ("cpu", "cuda", "tpu", None):
        mlir.register_lowering(primitive, functools.partial(lower, platform), platform)


def _backend_for_lowering(context: mlir.LoweringRuleContext, platform: str | None) -> Backend:
    dtypes = [getattr(aval, "dtype", None) for aval in context.avals_in]
    if platform == "tpu" and np.dtype(np.float64) in dtypes:
        raise TypeError(
            "optlik_jax cannot compute in float64 on a TPU, which cannot read the bits of such "
            "numbers. Pass float32 arrays, or leave jax_enable_x64 off."
        )
    backend = _backend_named(platform)
    is_exported = context.module_context.lowering_parameters.for_export
    return dataclasses.replace(backend, has_custom_calls=False) if is_exported else backend


def on_each_backend(function: Callable[[Backend], T], elements: float = float("inf")) -> T:
    """Traces a plain JAX function for each back end. Lowering keeps the one that it needs.

    Args:
        function: the computation.
        elements: the working memory that it would need without tiles. A problem that fits in one
            tile is traced only once.
    """
    if elements <= PORTABLE.tile_elements:
        return function(PORTABLE)
    if _acts_as_accelerator():
        return function(ACCELERATOR)
    return lax.platform_dependent(
        cpu=lambda: function(EXPORTED_CPU),
        default=lambda: function(ACCELERATOR),
    )


def by_compiler(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """Chooses between two forms of one computation, even where a CPU stands in for a device."""
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


def computed_once(array: Array) -> Array:
    """Has every later use read these very numbers. It has no derivative in reverse mode.

    XLA copies cheap arithmetic into each operation that uses it, and the copies may round
    differently. A barrier stops that, but a CPU's compiler drops barriers before it makes those
    copies. So there the array passes through a loop that never runs, which it cannot see through.
    """

    def through_a_loop(array: Array) -> Array:
        never = lax.optimization_barrier(False)
        _, array = lax.while_loop(
            lambda carry: carry[0], lambda carry: (False, -carry[1]), (never, array)
        )
        return array

    return lax.platform_dependent(array, cpu=through_a_loop, default=lax.optimization_barrier)


def backend_of(array: AnyArray) -> Backend:
    """Returns the back end of the device that holds an array, for decisions made on the host."""
    if not isinstance(array, Array):
        return CPU
    return _backend_of_device(next(iter(array.sharding.device_set)))  # type: ignore[arg-type]


def default_backend() -> Backend:
    """Returns the back end of the device to which new arrays go."""
    return _backend_of_device(default_device())


def default_device() -> jax.Device:
    """Returns the device to which new arrays go."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if default is None or isinstance(default, str):  # It may name a platform.
        return jax.local_devices(backend=default)[0]
    return default


def _backend_of_device(device: jax.Device) -> Backend:
    # Both NVIDIA's and AMD's devices call their platform "gpu".
    is_cuda = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return _backend_named("cuda" if is_cuda else device.platform)


def _backend_named(platform: str | None) -> Backend:
    if platform == "cpu":
        return _STAND_IN if _acts_as_accelerator() else CPU
    if platform != "cuda":
        return ACCELERATOR
    # Mosaic GPU compiles for the default device, and needs an A100's generation or a later one.
    capability = getattr(default_device(), "compute_capability", "8.0")
    return CUDA if float(capability) >= 8 else dataclasses.replace(CUDA, has_custom_calls=False)


def is_on_accelerator(array: object) -> bool:
    """Returns whether reading a concrete array in NumPy would copy it from a device."""
    if not isinstance(array, Array) or isinstance(array, Tracer):
        return False
    return not backend_of(array).is_cpu


def _acts_as_accelerator() -> bool:
    """Returns whether a CPU is to make every choice as a GPU would, so that tests reach those."""
    return os.environ.get("OPTLIK_JAX_AS_ACCELERATOR") == "1"
