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
