"""Conversion and validation of what users pass in.

Concrete values are checked in NumPy, which compiles nothing, unless that would copy them from an
accelerator. Traced values cannot raise, so the computations that use them call `nan_unless`.
"""

from collections.abc import Callable, Collection
from typing import Any, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, PyTree

from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.types import AnyArray, ArrayLike, ArrayT, array_module
from optlik_jax._src.staging.backend import is_on_accelerator

T = TypeVar("T")

# Labels beyond this are more likely ids than class numbers, and each class costs a column.
MAX_CLASSES = 1_000_000


def has_tracer(tree: PyTree) -> bool:
    """Returns whether any leaf is being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    """Returns whether the host cannot read some leaf: it is traced, or another process holds it."""
    return any(map(_is_unreadable, jax.tree.leaves(tree)))


def _is_unreadable(leaf: object) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return True
    return isinstance(leaf, Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated)


def evaluate_in_place(
    function: Callable[[AnyArray], AnyArray | np.generic], array: AnyArray
) -> np.ndarray:
    """Reduces a concrete array where it lies, so that only the result comes to the host."""
    if not is_on_accelerator(array):
        return np.asarray(function(np.asarray(array)))
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.device_get(with_standard_promotion(function)(array)))


def is_usable(values: AnyArray, takes_missing: bool) -> AnyArray | np.bool_:
    """Returns which values a model can read: finite ones, and NaN if it takes missing values."""
    xp = array_module(values)
    return ~xp.isinf(values) if takes_missing else xp.isfinite(values)


def usable_rows(rows: ArrayT, takes_missing: bool) -> ArrayT:
    """Returns which entries of the first axis hold only values that are `is_usable`."""
    other_axes = tuple(range(1, rows.ndim))
    if isinstance(rows, Array) and not takes_missing:
        # Only infinity and NaN survive the product. A CPU adds floats far faster than booleans.
        return jnp.isfinite(lax.stop_gradient(0 * rows).sum(other_axes))
    return array_module(rows).all(is_usable(rows, takes_missing), other_axes)


def to_device(value: AnyArray | np.generic | float) -> Array:
    """Returns a JAX array, which stays concrete even while a trace is under way."""
    if isinstance(value, Array):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(value)


def private_copy(array: AnyArray) -> Array:
    """Returns an array that lives on if this one is donated or deleted, and the other way round."""
    if not isinstance(array, Array) or has_tracer(array) or not array.is_fully_addressable:
        return to_device(array)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array, may_alias=False)


def unshared(tree: T) -> T:
    """Gives a result arrays of its own, so that donating it leaves the arguments whole."""
    return jax.tree.map(lambda leaf: private_copy(leaf) if isinstance(leaf, Array) else leaf, tree)


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """Returns the dtype in which data of `dtype` is computed, which is float32 at least."""
    if jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4:
        return np.dtype(np.float32)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_plain_array(value: object) -> TypeGuard[np.ndarray]:
    """Returns whether this is a NumPy array of real numbers, with no mask or other subclass."""
    return type(value) is np.ndarray and value.dtype.kind in "fiub"


def as_numbers(value: object, name: str) -> AnyArray:
    """Converts real numbers to an array in their own dtype. JAX's arrays stay JAX's."""
    if is_plain_array(value):
        return value
    array = value if isinstance(value, Array) else _as_array(value, name)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, np.bool_)):
        raise TypeError(
            f"{name} must be a dense array of real numbers, got dtype {array.dtype}. "
            "Encode it as numbers first."
        )
    return array


def from_torch(value: T) -> T | np.ndarray | list[np.ndarray]:
    """Converts a PyTorch tensor, or a list of them, and leaves anything else as it is.

    `np.asarray` refuses a tensor that requires gradients, lies on a GPU, or is in bfloat16.
    """
    if isinstance(value, list | tuple) and value and all(map(_is_tensor, value)):
        return [_tensor_to_numpy(item) for item in value]
    return _tensor_to_numpy(value) if _is_tensor(value) else value


def _is_tensor(value: object) -> bool:
    # Known by its members, so that PyTorch need not be imported.
    return hasattr(type(value), "detach") and hasattr(type(value), "is_floating_point")


def _tensor_to_numpy(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().cpu()
    is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if is_narrow else tensor).numpy()


def unmasked(value: T) -> T | np.ndarray | list[object]:
    """Puts NaN, or None among other objects, at the masked entries of an array or of its rows."""
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.names is not None:
            return value
        if not np.ma.is_masked(value):
            return value.data
        if value.dtype.kind in "fiub":
            return np.ma.filled(value.astype(np.float64), np.nan)
        return np.array(value.tolist(), object)
    if isinstance(value, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in value):
        return [unmasked(item) for item in value]
    return value


def _as_array(value: object, name: str) -> AnyArray:
    value = from_torch(value)
    value = unmasked(value)
    try:
        array = np.asarray(value)
        if array.dtype == object and array.ndim > 0:
            return array.astype(np.float64)
        return array
    except jax.errors.TracerArrayConversionError:  # It is a list that holds traced numbers.
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a dense, rectangular array of numbers, got a "
            f"{type(value).__name__}: {error}"
        ) from error


def as_floats(value: object, name: str, copy: bool = True) -> Float[AnyArray, "..."]:
    """Converts numbers to the working dtype. Host data is copied, so its owner may reuse it."""
    array = as_numbers(value, name)
    if isinstance(array, Array):
        return array.astype(working_dtype(array.dtype))
    if array.dtype == np.float32:  # This cannot overflow, and `np.errstate` takes microseconds.
        return array.astype(np.float32, copy=copy)
    with np.errstate(over="ignore", under="ignore"):
        return array.astype(working_dtype(array.dtype), copy=copy)


def as_finite(value: object, name: str) -> Float[Array, "..."]:
    """Converts a parameter that may have any sign."""
    array = as_floats(value, name)
    require_each(_is_finite, array, name, "finite")
    return private_copy(array)


def as_shaped(value: object, name: str, shape: tuple[int | None, ...]) -> Float[Array, "..."]:
    """Converts a finite parameter that has to fit others. A size of None may be any."""
    array = as_finite(value, name)
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, size) for wanted, size in sizes):
        raise ValueError(f"{name} must have shape {shape} to fit the others, got {array.shape}.")
    return array


def as_nonnegative(
    value: ArrayLike, name: str, *, positive: bool = False, finite: bool = True
) -> Float[Array, "..."]:
    """Converts a parameter that has a lower bound of zero."""
    array = as_floats(value, name)
    if positive:
        require_each(lambda values: values > 0, array, name, "> 0")
    else:
        require_each(lambda values: values >= 0, array, name, ">= 0")
    if finite:
        require_each(_is_finite, array, name, "finite")
    return private_copy(array)


def as_positive_scalar(value: ArrayLike, name: str) -> Float[Array, ""]:
    """Converts one finite number above zero."""
    array = as_nonnegative(value, name, positive=True)
    if array.ndim:
        raise ValueError(
            f"{name} must be a scalar, got shape {array.shape}. Use jax.vmap to try several."
        )
    return array


def as_per_class(
    value: ArrayLike, name: str, *, positive: bool = False, finite: bool = False
) -> Float[Array, "*classes"]:
    """Converts a radius or a bandwidth: a scalar, or one value for each class."""
    array = as_nonnegative(value, name, positive=positive, finite=finite)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be a scalar or one value per class, got shape {array.shape}. "
            "Use jax.vmap to try several."
        )
    return array


def as_count(value: object, name: str, minimum: int = 1) -> int:
    """Checks a size that has to be known when the program is traced."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return int(value)


def require(
    holds: Bool[np.ndarray, "..."] | np.bool_, values: object, name: str, rule: str
) -> None:
    """Raises an error that names the first of the values for which `holds` is false."""
    if np.all(holds):
        return
    index = np.unravel_index(np.argmin(holds), np.shape(holds))
    entry = f"{name}[{', '.join(map(str, index))}]" if index else name
    raise ValueError(f"{name} must be {rule}, but {entry} is {np.asarray(values)[index]}.")


def require_each(
    test: Callable[[AnyArray], AnyArray | np.bool_], values: AnyArray, name: str, rule: str
) -> None:
    """Like `require`, with a test that takes NumPy or JAX arrays. Traced values are let through."""
    if not is_traced(values) and not evaluate_in_place(lambda array: test(array).all(), values):
        require(np.asarray(test(np.asarray(values))), values, name, rule)


def _is_finite(values: AnyArray) -> AnyArray | np.bool_:
    return is_usable(values, takes_missing=False)


def require_option(value: object, name: str, options: Collection[str]) -> None:
    """Raises an error unless `value` is one of the named options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def require_instance(value: object, name: str, kind: type, example: str) -> None:
    """Raises an error unless `value` is an instance of `kind`."""
    if not isinstance(value, kind):
        actual = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be an object such as {example}, got {actual}.")


def missing_extra(extra: str, package: str) -> ImportError:
    """Returns the error for an optional module whose dependency is not installed."""
    return ImportError(
        f'optlik_jax.{extra} needs {package}. Install it with pip install "{package}", '
        f'or with pip install ".[{extra}]" in a clone.'
    )
