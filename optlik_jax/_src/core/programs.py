"""Compiles functions, keeps the programs that were used last, and lets the others go.

`jax.jit` keeps thousands of programs for each function. On a CPU each holds about a hundred memory
maps, and Linux stops a process at 65,530. So here a function is jitted anew for each structure and
shape of its arguments, and dropping that jitted function frees what was compiled for it.
"""

import enum
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from optlik_jax._src.core.promotion import with_standard_promotion

P = ParamSpec("P")
T = TypeVar("T")

# A `fit` uses about ten.
MAX_PROGRAMS = 48

_QUICK_OPTIONS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_llvm_disable_expensive_passes", True),
)


class Effort(enum.Enum):
    """How hard the compiler works. Each value holds XLA's options, for one program alone."""

    FULL = ()
    LIGHT = (*_QUICK_OPTIONS, ("xla_backend_optimization_level", 1))
    LEAST = (*_QUICK_OPTIONS, ("xla_backend_optimization_level", 0))


def bounded_jit(*static_argnames: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Returns a decorator like `jax.jit`, whose programs count towards `MAX_PROGRAMS`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def with_dict(arguments: dict[str, PyTree], /, **statics: Hashable) -> T:
            return function(**arguments, **statics)  # type: ignore[call-arg,arg-type]

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            arguments = dict(zip(names, args, strict=False)) | kwargs
            statics = {name: arguments.pop(name) for name in static_argnames}
            return jitted(with_dict, Effort.FULL, **statics)(arguments)

        return call

    return decorate


def jitted(function: Callable[..., T], effort: Effort, /, **statics: Hashable) -> Callable[..., T]:
    """Jits a function of pytrees. Below full effort it cannot be called inside another trace."""
    return lambda *arguments: _bound(function, effort, arguments, statics)()


def bound(function: Callable[..., T], effort: Effort, *first_arguments: PyTree) -> Callable[..., T]:
    """Is `functools.partial` of a jitted function, which flattens these arguments only once.

    The programs for different shapes of the later arguments count as one, so those must be few.
    """
    return _bound(function, effort, first_arguments, {})


def _bound(
    function: Callable[..., T],
    effort: Effort,
    first_arguments: tuple[PyTree, ...],
    statics: dict[str, Hashable],
) -> Callable[..., T]:
    leaves, structure = jax.tree.flatten(first_arguments)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    key = (function, effort, tuple(statics.items()), structure, shapes)
    # The program is looked up in each call, so that whoever keeps this does not keep that alive.
    return lambda *later_arguments: _program(*key)(leaves, *later_arguments)


@functools.lru_cache(maxsize=MAX_PROGRAMS)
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
    options = {name: value for name, value in effort.value if _xla_accepts(name, value)}
    return jax.jit(with_standard_promotion(of_leaves), compiler_options=options or None)


@functools.cache
def _xla_accepts(option: str, value: bool | int) -> bool:
    """Tries an option, since they come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True
