"""Saves compiling time: on the glue around a precompiled solver, and on large constants."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from optlik_jax._src.knapsack import table
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.metrics.base import FormMetric
from optlik_jax._src.runtime.model import Model
from optlik_jax._src.staging.backend import backend_of
from optlik_jax._src.staging.programs import Effort

T = TypeVar("T")

# Glue around this many rows x (features + classes) runs for less time than optimising it takes.
_SMALL_MODEL = 2**19
# Folding an array with fewer numbers than this takes a few milliseconds.
_LARGE_CONSTANT = 2**12


def effort_for(model: Model) -> Effort:
    """Chooses the compiler's effort for a program that takes a concrete model.

    Around a precompiled solver, XLA's code is glue, and compiling it in full would double the time
    of a first `fit`. Only a prepared model, which serves many calls, or a large one needs it fast.
    """
    method = model.method
    points = model.samples.points
    if not isinstance(method, Wasserstein) or not isinstance(method.metric, FormMetric):
        return Effort.FULL
    if not table.first_choice(method.solver, backend_of(points)).is_precompiled:
        return Effort.FULL
    is_small = points.size + len(points) * model.samples.num_classes <= _SMALL_MODEL
    return Effort.LEAST if is_small and model.preparation is None else Effort.LIGHT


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
