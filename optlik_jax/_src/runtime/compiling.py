"""Compiles with less effort the programs whose real work is done by the CPU kernel.

What XLA generates around the kernel is glue, and compiling it in full is most of a first `fit`. The
options belong to each program, so no setting of JAX changes.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax

from optlik_jax._src.core.backend import holding
from optlik_jax._src.core.numerics import with_usual_promotion
from optlik_jax._src.runtime.evaluation import Likelihood

_QUICK = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_llvm_disable_expensive_passes", True),
)
# Glue code that visits no more numbers than this need not be optimised at all.
_FEW_NUMBERS = 2**19


class Effort(enum.Enum):
    """How hard the compiler works. Each value holds XLA's options."""

    FULL = ()
    LIGHT = (*_QUICK, ("xla_backend_optimization_level", 1))
    LEAST = (*_QUICK, ("xla_backend_optimization_level", 0))


def effort_for(model: Likelihood, numbers: int | None = None) -> Effort:
    """For a call on concrete arrays, whose glue visits this many numbers if that is known."""
    is_ready = model.preparation is not None or numbers is not None
    if not (is_ready and model.method.runs_on_kernel(holding(model.samples.points))):
        return Effort.FULL
    return Effort.LEAST if numbers is not None and numbers <= _FEW_NUMBERS else Effort.LIGHT


@functools.cache
def jitted(function: Callable[..., Any], effort: Effort, *static: str) -> Callable[..., Any]:
    """`numerics.jit`. Below full effort it cannot be called inside another trace."""
    options = {name: value for name, value in effort.value if _is_known(name, value)}
    return jax.jit(
        with_usual_promotion(function), static_argnames=static, compiler_options=options or None
    )


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
