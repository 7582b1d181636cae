"""How the learned metric reads a table's columns: numbers, categories and missing values.

The functions here take NumPy or JAX arrays, so `fit` uses them without compiling anything.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.pytree import PyTreeNode, set_fields, static
from optlik_jax._src.core.types import AnyArray, ArrayLike, array_module
from optlik_jax._src.tables.codes import MISSING_CODE

# A narrower piece between two knots has no reciprocal in float32.
_NARROWEST_PIECE = 1e-35
# The exponential of a larger number overflows in float32.
_LARGEST_EXPONENT = 88


class Expanded(NamedTuple):
    """Three views of some rows. A number's "standard form" is the mean of its rank and its value.

    Attributes:
        features: what the metric compares: standard forms and categories' codes, and then the
            indicators of missing values.
        smooth: what the kernel regression reads: standard forms, and then the indicators of missing
            values and of levels.
        basis: what the additive regression reads: ranks, values, those indicators, and perhaps a
            ramp between each two knots.
    """

    features: Float[AnyArray, "rows features"]
    smooth: Float[AnyArray, "rows smooth"]
    basis: Float[AnyArray, "rows basis"]


class Sources(NamedTuple):
    """The column from which each entry of an `Expanded` row comes."""

    features: Int[np.ndarray, " features"]
    smooth: Int[np.ndarray, " smooth"]
    basis: Int[np.ndarray, " basis"]


class Columns(PyTreeNode, saved_as="Columns"):
    """The standardisation of a table's columns. Saved files hold these fields.

    Attributes:
        centre: parts that add up to the point from which the columns are measured.
        inverse_spread: standardises the values. It is 0 for a category or a constant.
        bounds: outside these, values grow as a logarithm, so that an outlier drowns nothing.
        knots: quantiles from the minimum to the maximum.
        ranks: the standardised rank at each knot. It is linear between them.
        reach: the most that a standardised value grows outside the bounds.
        has_ramps: whether the basis can follow any shape in a column.
        categories: the columns that hold codes.
        levels: the column and the code of each level that has an indicator.
        gaps: the columns that have an indicator of missing values, or None if those are not taken.
            In other columns a missing value is read as the centre.
    """

    centre: Float[Array, "3 columns"]
    inverse_spread: Float[Array, " columns"]
    bounds: Float[Array, "2 columns"]
    knots: Float[Array, "knots columns"]
    ranks: Float[Array, "knots columns"]
    reach: float = static()
    has_ramps: bool = static()
    categories: tuple[int, ...] = static()
    levels: tuple[tuple[int, float], ...] = static()
    gaps: tuple[int, ...] | None = static()

    def __init__(
        self,
        *,
        centre: ArrayLike,
        inverse_spread: ArrayLike,
        bounds: ArrayLike,
        knots: ArrayLike,
        ranks: ArrayLike,
        reach: float,
        has_ramps: bool = False,
        categories: tuple[int, ...] = (),
        levels: tuple[tuple[int, float], ...] = (),
        gaps: tuple[int, ...] | None = None,
    ) -> None:
        knots = checks.as_shaped(knots, "knots", (None, None))
        num_knots, width = knots.shape
        named = (*categories, *(gaps or ()), *(column for column, _ in levels))
        are_columns = all(type(column) is int and 0 <= column < width for column in named)
        if not (reach > 0 and num_knots >= 2 and are_columns):
            raise ValueError(f"The categories, gaps, knots or reach do not fit {width} columns.")
        set_fields(
            self,
            centre=checks.as_shaped(centre, "centre", (3, width)),
            inverse_spread=checks.as_shaped(inverse_spread, "inverse_spread", (width,)),
            bounds=checks.as_shaped(bounds, "bounds", (2, width)),
            knots=knots,
            ranks=checks.as_shaped(ranks, "ranks", knots.shape),
            reach=float(reach),
            has_ramps=bool(has_ramps),
            categories=tuple(categories),
            levels=tuple((column, float(code)) for column, code in levels),
            gaps=None if gaps is None else tuple(gaps),
        )

    def __len__(self) -> int:
        return self.knots.shape[1]

    @property
    def is_category(self) -> Bool[np.ndarray, " columns"]:
        """Whether each column holds codes."""
        return np.isin(np.arange(len(self)), self.categories)

    def sources(self) -> Sources:
        """Returns the column from which each entry of an expanded row comes."""
        every_column = np.arange(len(self))
        missing = np.array(self.gaps or (), int)
        levels = np.array([column for column, _ in self.levels], int)
        ramps = np.tile(every_column, len(self.knots) - 1 if self.has_ramps else 0)
        return Sources(
            features=np.concatenate([every_column, missing]),
            smooth=np.concatenate([every_column, missing, levels]),
            basis=np.concatenate([every_column, every_column, missing, levels, ramps]),
        )

    def centred(
        self, rows: Float[AnyArray, "rows columns"]
    ) -> tuple[Float[AnyArray, "rows columns"], list[AnyArray], list[AnyArray]]:
        """Centres rows and fills in their missing values.

        Returns:
            The rows, the indicators of missing values, and those of levels. Each list holds one
            matrix, or none.
        """
        xp = array_module(rows)
        centred = rows - self.centre.sum(0)
        is_missing = xp.isnan(rows)
        if self.gaps is not None:
            fills = np.where(self.is_category, MISSING_CODE, 0).astype(rows.dtype)
            centred = xp.where(is_missing, fills, centred)

        missing = []
        if self.gaps:
            missing.append(is_missing[:, np.array(self.gaps)].astype(rows.dtype))
        levels = []
        if self.levels:
            columns = np.array([column for column, _ in self.levels])
            codes = np.array([code for _, code in self.levels], rows.dtype)
            levels.append((centred[:, columns] == codes).astype(rows.dtype))
        return centred, missing, levels

    def expand(self, rows: Float[AnyArray, "rows columns"]) -> Expanded:
        """Returns the three views of some rows."""
        xp = array_module(rows)
        centred, missing, levels = self.centred(rows)
        ramps = self._ramps(centred)
        ranks = self.ranks[0] + (ramps * xp.diff(self.ranks, axis=0)).sum(1)
        values = self._standardised_values(centred)
        standard = (ranks + values) / 2

        features = xp.where(self.is_category, centred, standard) if self.categories else standard
        basis = [ranks, values, *missing, *levels]
        if self.has_ramps:
            basis.append(ramps.reshape(len(rows), -1))
        return Expanded(
            features=xp.concatenate([features, *missing], 1),
            smooth=xp.concatenate([standard, *missing, *levels], 1),
            basis=xp.concatenate(basis, 1),
        )

    def _ramps(
        self, centred: Float[AnyArray, "rows columns"]
    ) -> Float[AnyArray, "rows pieces columns"]:
        """Returns how far each number is through each piece between two knots, from 0 to 1."""
        xp = array_module(centred)
        starts = self.knots[:-1]
        ends = self.knots[1:]
        is_wide = ends - starts > _NARROWEST_PIECE
        slopes = xp.where(is_wide, 1 / xp.where(is_wide, ends - starts, 1), 0)
        return (xp.minimum(xp.maximum(centred[:, None], starts), ends) - starts) * slopes

    def _standardised_values(
        self, centred: Float[AnyArray, "rows columns"]
    ) -> Float[AnyArray, "rows columns"]:
        """Divides by the spread. What lies beyond the bounds counts by its logarithm."""
        xp = array_module(centred)
        inside = xp.clip(centred, *self.bounds)
        farthest = np.expm1(min(self.reach, _LARGEST_EXPONENT)).astype(centred.dtype)
        beyond = xp.clip((centred - inside) * self.inverse_spread, -farthest, farthest)
        compressed = inside * self.inverse_spread + xp.sign(beyond) * xp.log1p(xp.abs(beyond))
        # At a bound itself, the clip would halve the derivative.
        return xp.where(beyond == 0, centred * self.inverse_spread, compressed)
