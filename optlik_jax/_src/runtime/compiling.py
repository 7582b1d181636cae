"""Compiles with less effort the programs whose real work is done by the C++ kernel.

What XLA generates around the kernel is glue, and compiling it in full is most of a first `fit`.
"""

from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from optlik_jax._src.core.backend import backend_of
from optlik_jax._src.core.programs import Effort
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.base import FormMetric
from optlik_jax._src.runtime.model import Model
from optlik_jax._src.solvers.knapsack.dispatch import may_use_kernel

T = TypeVar("T")

# Glue code that visits no more numbers than this runs for less time than optimising it takes.
_FEW_ELEMENTS = 2**19
# Folding an array with fewer numbers than this takes a few milliseconds.
_LARGE_CONSTANT = 2**12


def effort_for(model: Model, glue_elements: int | None = None) -> Effort:
    """Chooses the effort for a call on a concrete model.

    Args:
        model: the model.
        glue_elements: how many numbers the code around the kernel visits, if that is known. For a
            prepared model they are few enough anyway.
    """
    has_little_glue = model.preparation is not None or glue_elements is not None
    if not (has_little_glue and _runs_on_kernel(model)):
        return Effort.FULL
    if glue_elements is not None and glue_elements <= _FEW_ELEMENTS:
        return Effort.LEAST
    return Effort.LIGHT


def hidden_from_constant_folding(tree: T) -> T:
    """Puts a barrier before each large, concrete array, if a program is being traced.

    An array that a jitted function closes over is a constant. XLA would evaluate whatever depends
    on constants alone while it compiles, with an interpreter that takes seconds for large ones.
    """

    def is_large_constant(leaf: object) -> bool:
        is_concrete = isinstance(leaf, Array | np.ndarray) and not isinstance(leaf, jax.core.Tracer)
        return is_concrete and np.size(leaf) >= _LARGE_CONSTANT  # type: ignore[arg-type]

    if not any(map(is_large_constant, jax.tree.leaves(tree))):
        return tree
    # Under `grad` or `vmap` alone no program is traced, and a barrier would only copy the array.
    with jax.transfer_guard("allow"):
        if not isinstance(lax.optimization_barrier(np.int32(0)), jax.core.Tracer):
            return tree
    return jax.tree.map(
        lambda leaf: lax.optimization_barrier(leaf) if is_large_constant(leaf) else leaf, tree
    )


def _runs_on_kernel(model: Model) -> bool:
    method = model.method
    if not isinstance(method, Wasserstein) or not isinstance(method.metric, FormMetric):
        return False
    return may_use_kernel(method.solver, backend_of(model.samples.points))
