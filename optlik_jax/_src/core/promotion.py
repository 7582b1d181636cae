"""Lets the library broadcast and mix dtypes, even inside a program that forbids both."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def with_standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Runs a function under JAX's default rules for promoting ranks and dtypes."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def jit_with_promotion(*static_argnames: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Returns a decorator that applies `with_standard_promotion`, and then `jax.jit`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        return jax.jit(with_standard_promotion(function), static_argnames=static_argnames)

    return decorate
