"""The types that the whole library shares.

Shapes are written with jaxtyping, as in `Float[Array, "queries classes"]`. A name stands for one
size throughout a signature, `*batch` for any leading axes, and `#name` for a size that may also be
1. A shape that linters could read as a Python expression starts with a space.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Protocol, TypeAlias, TypeVar, runtime_checkable

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array


@runtime_checkable
class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def toarray(self) -> np.ndarray: ...

    def tocsr(self) -> "SparseMatrix": ...


# Numbers as users pass them: an array of any library, a scalar, or nested lists.
ArrayLike: TypeAlias = npt.ArrayLike | Sequence[Array]
# Rows of features: numbers, a DataFrame, a sparse matrix, or lists with text, dates and None.
Rows: TypeAlias = ArrayLike | SparseMatrix | Sequence[object] | Mapping[str, object]
# A label for each row: numbers or text, in an array, a series or a list.
Labels: TypeAlias = ArrayLike | Sequence[object]

# An array that is on a device or still on the host. Host arrays are checked without compiling.
AnyArray: TypeAlias = Array | np.ndarray
# For a function that answers a NumPy array in NumPy, and a JAX array in JAX.
ArrayT = TypeVar("ArrayT", Array, np.ndarray, AnyArray)


def array_module(array: AnyArray) -> ModuleType:
    """Returns `numpy` or `jax.numpy`, whichever the array belongs to."""
    return jnp if isinstance(array, Array) else np
