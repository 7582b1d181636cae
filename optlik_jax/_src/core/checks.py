"""Conversion and validation of what users pass in.

Concrete values are checked on the host, which compiles nothing. Traced values cannot raise, so
the computations that use them call `nan_unless`.
"""

from collections.abc import Collection
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Arrays, scalars, nested lists, and whatever else `np.asarray` accepts.
ArrayLike: TypeAlias = Any

MAX_CLASSES = 100_000


def is_traced(tree: Any) -> bool:
    """Whether any leaf has a value that is unknown, or held by another process."""
    return any(
        isinstance(leaf, jax.core.Tracer)
        or (isinstance(leaf, Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated))
        for leaf in jax.tree.leaves(tree)
    )


def has_tracer(tree: Any) -> bool:
    """Whether any leaf is being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_numbers(value: ArrayLike, name: str) -> Any:
    """Gives a real array in its own dtype: a JAX array if it was one or is traced, else NumPy."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":  # A server's single row is here.
        return value
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    if not isinstance(value, Array):
        given = type(value).__name__
        try:
            value = np.asarray(value)
            if value.dtype == object and value.ndim:
                value = value.astype(np.float64)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a dense, rectangular array of numbers, got a {given}: {error}"
            ) from error
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, np.bool_)):
        raise TypeError(
            f"{name} must be a dense array of real numbers, got dtype {value.dtype}. "
            "Encode it as numbers first."
        )
    return value


def float_dtype(dtype: Any) -> np.dtype:
    """The dtype in which data of `dtype` is computed: float32 at least."""
    if jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4:
        return np.dtype(np.float32)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_floats(value: ArrayLike, name: str, copy: bool = True) -> Any:
    """Like `as_numbers`, in the working dtype. Host data is copied, so its owner may reuse it."""
    value = as_numbers(value, name)
    if value.dtype == np.float32 and isinstance(value, np.ndarray):
        return value.astype(np.float32, copy=copy)
    with np.errstate(over="ignore", under="ignore"):
        return value.astype(float_dtype(value.dtype), copy=copy and not isinstance(value, Array))


def as_finite(value: ArrayLike, name: str) -> Array:
    """Converts a parameter that may have any sign."""
    value = as_floats(value, name)
    if not is_traced(value):
        require(np.isfinite(np.asarray(value)), value, name, "finite")
    return to_device(value)


def as_shaped(arrays: dict[str, ArrayLike], shapes: dict[str, Any]) -> dict[str, Array]:
    """Converts parameters whose shapes have to fit each other."""
    if (given := {name: np.shape(array) for name, array in arrays.items()}) != shapes:
        raise ValueError(f"The arrays do not fit each other: expected {shapes}, got {given}.")
    return {name: as_finite(array, name) for name, array in arrays.items()}


def as_nonnegative(
    value: ArrayLike, name: str, *, positive: bool = False, finite: bool = True
) -> Array:
    """Converts a parameter that has a lower bound of zero."""
    value = as_floats(value, name)
    if not is_traced(value):
        host = np.asarray(value)
        require(host > 0 if positive else host >= 0, host, name, "> 0" if positive else ">= 0")
        if finite:
            require(np.isfinite(host), host, name, "finite")
    return to_device(value)


def as_per_class(value: ArrayLike, name: str, *, positive: bool = False) -> Array:
    """Converts a radius or bandwidth: a scalar, or one value per class."""
    array = as_nonnegative(value, name, positive=positive, finite=False)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be a scalar or one value per class, got shape {array.shape}. "
            "Use jax.vmap to try several."
        )
    return array


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Checks a size that has to be known when the program is traced."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def to_device(value: Any) -> Array:
    """Gives a JAX array that stays concrete even when a trace is under way."""
    if isinstance(value, Array):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(value)


def require(holds: np.ndarray, values: ArrayLike, name: str, rule: str) -> None:
    """Raises an error that names the first entry at which `holds` is false."""
    if not np.all(holds):
        index = np.unravel_index(np.argmin(holds), np.shape(holds))
        entry = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"{name} must be {rule}, but {entry} is {np.asarray(values)[index]}.")


def require_option(value: Any, name: str, options: Collection[str]) -> None:
    """Raises an error unless `value` is one of the named options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def require_instance(value: Any, name: str, kind: type, example: str) -> None:
    """Raises an error unless `value` is a `kind`."""
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be an object such as {example}, got {given}.")


def nan_unless(valid: Array | bool, value: Array) -> Array:
    """Turns a value and its gradients to NaN where an input broke its rule."""
    good = jnp.asarray(valid).astype(value.dtype)
    return value * (good / good)


def missing_extra(extra: str, package: str) -> ImportError:
    """The error for an optional module whose dependency is not installed."""
    return ImportError(
        f'optlik_jax.{extra} needs {package}. Install it with pip install "{package}", '
        f'or with pip install ".[{extra}]" in a clone.'
    )
