"""What the learned metrics share. `fit` calls most of it in NumPy, which compiles nothing."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.autodiff import with_tangent_of
from optlik_jax._src.core.numerics import matmul, safe_divisor
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.types import ArrayT, array_module
from optlik_jax._src.staging.tiling import LANES, map_tiles

T = TypeVar("T")

# The size of the working arrays for a tile of rows: 16 MiB of float32.
_TILE_ELEMENTS = 2**22


def unit_length(rows: ArrayT) -> ArrayT:
    """Scales each row of a matrix to length 1. A row of zeros stays as it is."""
    return short_to_unit_length(_over_largest(rows)[1])


def short_to_unit_length(rows: ArrayT) -> ArrayT:
    """Is `unit_length` in fewer passes, for rows whose squares stay in the range of floats."""
    return rows * _inverse_lengths(rows) if isinstance(rows, np.ndarray) else _normalise(rows)


def _inverse_lengths(rows: ArrayT) -> ArrayT:
    xp = array_module(rows)
    squares = xp.square(rows).sum(1, keepdims=True)
    return (squares != 0) / xp.sqrt(safe_divisor(squares))


@jax.custom_jvp
def _normalise(rows: Array) -> Array:
    return rows * _inverse_lengths(rows)


@_normalise.defjvp
@with_standard_promotion
def _normalise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Drops the part of a change along the row. JAX's own rule compiles to twice the kernels."""
    (rows,), (change,) = primals, tangents
    inverse_lengths = _inverse_lengths(rows)
    directions = rows * inverse_lengths
    along = (directions * change).sum(1, keepdims=True)
    return directions, (change - along * directions) * inverse_lengths


def log_lengths(rows: ArrayT) -> ArrayT:
    """Returns the logarithm of each row's length, as a column. A row of zeros gets 0."""
    xp = array_module(rows)
    largest, scaled = _over_largest(rows)
    return xp.log(largest) + xp.log(safe_divisor(xp.square(scaled).sum(1, keepdims=True))) / 2


def _over_largest(rows: ArrayT) -> tuple[ArrayT, ArrayT]:
    """Returns each row's largest entry, or 1 if that is 0, and the row divided by it.

    That keeps the squares in range. No result depends on the divisor, so it needs no derivative.
    """
    xp = array_module(rows)
    constant = rows if xp is np else lax.stop_gradient(rows)
    largest = safe_divisor(xp.abs(constant).max(1, keepdims=True, initial=0))
    return largest, rows / largest


def reproducible_unit_length(rows: Float[Array, "rows features"]) -> Float[Array, "rows features"]:
    """Is `unit_length`, but a row gets the same bits in every batch and in every program.

    The order of a sum, and so its rounding, depends on the shape. Sums of integers have no
    rounding, so the squares are added as fixed-point numbers of two digits.
    """
    constant = lax.stop_gradient(rows)
    largest = jnp.abs(constant).max(1, keepdims=True, initial=0)
    # The barriers keep XLA from merging the divisions, or turning one into a reciprocal root.
    scaled = lax.optimization_barrier(constant / safe_divisor(largest))

    integer = jnp.iinfo(f"int{8 * rows.dtype.itemsize}")
    base = 2.0 ** (integer.bits - 1 - rows.shape[1].bit_length())  # So that no sum overflows.
    squares = base * jnp.square(scaled)
    high = jnp.floor(squares)
    low = jnp.round(base * (squares - high))
    high_sum, low_sum = (
        digit.astype(integer.dtype).sum(1, keepdims=True).astype(rows.dtype)
        for digit in (high, low)
    )
    length = jnp.sqrt((high_sum + low_sum / base) / base)
    directions = scaled / lax.optimization_barrier(safe_divisor(length))
    return with_tangent_of(unit_length(rows), directions)


def squared_distances(rows: ArrayT, centres: ArrayT) -> ArrayT:
    """Returns `|row - centre|^2` for each pair, by a matrix product. Both have to be short."""
    xp = array_module(rows)
    products = (np.matmul if xp is np else matmul)(rows, 2 * centres.T)
    return xp.square(rows).sum(1)[:, None] + xp.square(centres).sum(1) - products


def rbf_kernel(rows: ArrayT, centres: ArrayT) -> ArrayT:
    """Returns `exp(-|row - centre|^2)` for each pair, as a matrix of rows by centres."""
    return array_module(rows).exp(-squared_distances(rows, centres))


def embed_in_tiles(
    embed: Callable[[Array], Array], rows: Float[Array, "rows features"], elements_per_row: int
) -> Float[Array, "rows width"]:
    """Embeds rows in bounded memory, when each needs this much while it is embedded."""
    size = max(_TILE_ELEMENTS // elements_per_row, LANES)
    return embed(rows) if 0 < len(rows) <= size else map_tiles(embed, rows, size)


def in_dtype_of(rows: Array, parameters: T) -> T:
    """Casts a tree of parameters to the dtype of the data."""
    return jax.tree.map(lambda array: jnp.asarray(array, rows.dtype), parameters)
