"""What the learned metrics share. `fit` calls the first two in NumPy, which compiles nothing."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.core.numerics import matmul, safe_divisor
from optlik_jax._src.core.tiling import LANES, map_tiles
from optlik_jax._src.core.types import ArrayT, array_module

T = TypeVar("T")

# The size of the working arrays for a tile of rows: 16 MiB of float32.
_TILE_ELEMENTS = 2**22


def unit_length(rows: ArrayT) -> ArrayT:
    """Scales each row of a matrix to length 1. A row of zeros stays as it is."""
    xp = array_module(rows)
    # Dividing by the largest entry first keeps the squares in range. The result does not depend on
    # that divisor, so it needs no derivative.
    largest = xp.abs(rows).max(1, keepdims=True, initial=0)
    rows = rows / safe_divisor(largest if xp is np else lax.stop_gradient(largest))
    return rows / xp.sqrt(safe_divisor(xp.square(rows).sum(1, keepdims=True))) * (largest != 0)


def rbf_kernel(rows: ArrayT, centres: ArrayT) -> ArrayT:
    """Returns `exp(-|row - centre|^2)` for each pair, as a matrix of rows by centres."""
    xp = array_module(rows)
    products = (np.matmul if xp is np else matmul)(rows, 2 * centres.T)
    return xp.exp(products - xp.square(rows).sum(1)[:, None] - xp.square(centres).sum(1))


def embed_in_tiles(
    embed: Callable[[Array], Array], rows: Float[Array, "rows features"], elements_per_row: int
) -> Float[Array, "rows width"]:
    """Embeds rows in bounded memory, when each needs this much while it is embedded."""
    size = max(_TILE_ELEMENTS // elements_per_row, LANES)
    return embed(rows) if 0 < len(rows) <= size else map_tiles(embed, rows, size)


def in_dtype_of(rows: Array, parameters: T) -> T:
    """Casts a tree of parameters to the dtype of the data."""
    return jax.tree.map(lambda array: jnp.asarray(array, rows.dtype), parameters)
