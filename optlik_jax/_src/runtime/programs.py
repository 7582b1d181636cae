"""Keeps the compiled programs that were used last, and lets the others go.

`jax.jit` keeps thousands of programs for each function. On a CPU each holds about a hundred memory
maps, and Linux stops a process at 65,530. So here a function is jitted anew for each structure and
shape of its arguments, and dropping that jitted function frees what was compiled for it.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.runtime.compiling import Effort, compiler_options

T = TypeVar("T")

# A `fit` uses about ten. A model that is still in use also holds on to its own.
_MAX_PROGRAMS = 48


def jitted(function: Callable[..., T], effort: Effort, **statics: Hashable) -> Callable[..., T]:
    """Jits a function of pytrees. Below full effort it cannot be called inside another trace."""
    return lambda *arguments: bound(function, effort, *arguments, **statics)()


def bound(
    function: Callable[..., T], effort: Effort, *first_arguments: PyTree, **statics: Hashable
) -> Callable[..., T]:
    """Is `functools.partial` of a jitted function, which flattens these arguments only once.

    The programs for different shapes of the later arguments count as one.
    """
    leaves, structure = jax.tree.flatten(first_arguments)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    program = _program(function, effort, tuple(statics.items()), structure, shapes)
    return functools.partial(program, leaves)


@functools.lru_cache(maxsize=_MAX_PROGRAMS)
def _program(
    function: Callable[..., T],
    effort: Effort,
    statics: tuple[tuple[str, Hashable], ...],
    structure: PyTreeDef,
    shapes: tuple[tuple[int, ...], ...],
) -> Callable[..., T]:
    del shapes  # They only keep the programs apart.

    def of_leaves(leaves: list[Array], *later_arguments: PyTree) -> T:
        return function(*jax.tree.unflatten(structure, leaves), *later_arguments, **dict(statics))

    of_leaves.__name__ = function.__name__  # Profiles and error messages show it.
    return jax.jit(with_standard_promotion(of_leaves), compiler_options=compiler_options(effort))
