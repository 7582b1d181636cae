"""Compiles functions, keeps the programs that were used last, and lets the others go.

`jax.jit` keeps thousands of programs for each function. On a CPU each holds up to a hundred memory
maps, and Linux stops a process at 65,530. So here a function is jitted anew for each structure and
shape of its arguments, and dropping that jitted function frees what was compiled for it.
"""

import enum
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax
import jax.extend.core
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from optlik_jax._src.core.promotion import with_standard_promotion

P = ParamSpec("P")
T = TypeVar("T")

_QUICK_OPTIONS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_llvm_disable_expensive_passes", True),
)


class Effort(enum.Enum):
    """How hard the compiler works on an outermost program. Each value holds XLA's options."""

    FULL = ()
    LIGHT = (*_QUICK_OPTIONS, ("xla_backend_optimization_level", 1))
    LEAST = (*_QUICK_OPTIONS, ("xla_backend_optimization_level", 0))


class FlatArguments:
    """The first arguments of jitted functions, flattened once."""

    def __init__(self, *arguments: PyTree) -> None:
        self.leaves, self._structure = jax.tree.flatten(arguments)
        self._shapes = tuple(getattr(leaf, "shape", ()) for leaf in self.leaves)

    def bind(
        self,
        function: Callable[..., T],
        effort: Effort,
        statics: dict[str, Hashable],
        is_cheap: bool = False,
    ) -> Callable[..., T]:
        """Is `functools.partial` of a jitted function.

        The programs for different shapes of the later arguments count as one, so those must be few.
        """
        if effort is not Effort.FULL and _trace_state() != _top_level():
            effort = Effort.FULL
        programs = _cheap_programs if is_cheap else _programs
        program = programs(function, effort, tuple(statics.items()), self._structure, self._shapes)
        return functools.partial(program, self.leaves)


def jitted(function: Callable[..., T], effort: Effort, /, **statics: Hashable) -> Callable[..., T]:
    """Jits a function of pytrees."""
    return lambda *arguments: FlatArguments(*arguments).bind(function, effort, statics)()


def bounded_jit(
    *static_argnames: str, is_cheap: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Returns a decorator like `jax.jit`, whose programs are let go in time."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def with_dict(arguments: dict[str, PyTree], /, **statics: Hashable) -> T:
            return function(**arguments, **statics)  # type: ignore[call-arg,arg-type]

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            arguments = dict(zip(names, args, strict=False)) | kwargs
            statics = {name: arguments.pop(name) for name in static_argnames}
            return FlatArguments(arguments).bind(with_dict, Effort.FULL, statics, is_cheap)()

        return call

    return decorate


# For a function of a few operations, which may meet many shapes.
cheap_jit = functools.partial(bounded_jit, is_cheap=True)


def _new_program(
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


# A `fit` uses about ten programs. Cheap ones hold a fifth as many maps, and are kept apart so that
# they never displace a model's.
_programs = functools.lru_cache(maxsize=48)(_new_program)
_cheap_programs = functools.lru_cache(maxsize=256)(_new_program)


@functools.cache
def _xla_accepts(option: str, value: bool | int) -> bool:
    """Tries an option, since they come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True


# It moved in newer JAX.
_trace_state = (
    getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state
)


@functools.cache
def _top_level() -> object:
    with jax.core.eval_context():
        return _trace_state()
