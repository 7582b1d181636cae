"""Ways to compute a value by one formula, and its derivatives by another."""

from collections.abc import Callable
from typing import TypeAlias

import jax
from jax import Array, lax
from jaxtyping import PyTree

from optlik_jax._src.core.promotion import with_standard_promotion

ArrayFunction: TypeAlias = Callable[..., Array]


def with_derivatives_of(reference: ArrayFunction, fast: ArrayFunction) -> ArrayFunction:
    """Returns a function whose value is that of `fast`, and whose tangent is that of `reference`.

    Inside loops JAX forgets this rule after one derivative, so `fast` has to be differentiable too.
    """
    function = jax.custom_jvp(with_standard_promotion(fast))

    @function.defjvp
    def jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
        value = function(*primals)
        _, tangent = jax.jvp(with_standard_promotion(reference), primals, tangents)
        return value, tangent

    return function


def unless_differentiated(fast: ArrayFunction, reference: ArrayFunction) -> ArrayFunction:
    """Returns a function that runs as `fast`, but wholly as `reference` under differentiation."""
    function = jax.custom_jvp(with_standard_promotion(fast))

    @function.defjvp
    def jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
        return jax.jvp(with_standard_promotion(reference), primals, tangents)

    return function


def tangent_of(x: Array) -> Array:
    """Returns zeros that have the derivatives of `x`."""
    return x - lax.stop_gradient(x)


def with_tangent_of(smooth: Array, value: Array) -> Array:
    """Returns `value` with the derivatives of `smooth`.

    The result does not read `smooth` unless it is differentiated, so XLA then drops that work.
    """
    return _with_tangent_of(smooth, value)


_with_tangent_of = unless_differentiated(
    fast=lambda smooth, value: value,
    reference=lambda smooth, value: value + tangent_of(smooth),
)
