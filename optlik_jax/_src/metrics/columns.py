"""How the learned metric reads a table's columns: numbers, categories and gaps.

The functions here take NumPy or JAX arrays, so `fit` uses them without compiling anything.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import Pytree, assign, static

# Categories' codes are multiples of 0.5, so this one equals none of them.
_GAP_CODE = -0.25
# A narrower piece between two knots has no reciprocal in float32.
_NARROWEST = 1e-35


class Expanded(NamedTuple):
    """Three views of `N` rows, with `g` columns that have gaps and `l` listed levels.

    Attributes:
        features: `[N, m + g]`. A number is the mean of its standardised rank and value, and a
            category is its code. Indicators of the gaps follow.
        smooth: `[N, m + g + l]`, the same with indicators of the levels in place of codes.
        basis: ranks, values, the indicators, and perhaps a ramp between each two knots.
    """

    features: Any
    smooth: Any
    basis: Any


class Columns(Pytree, saved_as="Columns"):
    """The standardisation of `m` columns.

    Attributes:
        centre: `[3, m]`, parts that add up to the point from which the columns are measured.
        inverse_spread: `[m]`, standardises the values, and is 0 for a category or a constant.
        bounds: `[2, m]`. Outside them values grow as a logarithm, so a wild one drowns nothing.
        knots: `[K, m]`, quantiles from the minimum to the maximum.
        ranks: `[K, m]`, the standardised rank at each knot. It is linear between them.
        reach: the most that a standardised value grows outside the bounds.
        has_ramps: whether the basis can follow any shape in a column.
        categories: the columns that hold codes.
        levels: the column and the code of each level that has an indicator.
        gaps: the columns that have an indicator for gaps, or None if gaps are not taken. In
            other columns a gap is read as the centre.
    """

    centre: Array
    inverse_spread: Array
    bounds: Array
    knots: Array
    ranks: Array
    reach: float = static()
    has_ramps: bool = static()
    categories: tuple[int, ...] = static()
    levels: tuple[tuple[int, float], ...] = static()
    gaps: tuple[int, ...] | None = static()

    def __init__(
        self,
        *,
        reach: float,
        has_ramps: bool = False,
        categories: tuple[int, ...] = (),
        levels: tuple[tuple[int, float], ...] = (),
        gaps: tuple[int, ...] | None = None,
        **arrays: ArrayLike,
    ) -> None:
        pieces, m = np.shape(arrays["knots"])
        shapes = {"centre": (3, m), "inverse_spread": (m,), "bounds": (2, m)}
        shapes |= dict.fromkeys(("knots", "ranks"), (max(pieces, 2), m))
        assign(self, **checks.as_shaped(arrays, shapes))
        levels = tuple((column, float(code)) for column, code in levels)
        named = (*categories, *(gaps or ()), *(column for column, _ in levels))
        if not (reach > 0 and all(type(column) is int and 0 <= column < m for column in named)):
            raise ValueError(f"The categories, gaps or reach do not fit {m} columns.")
        assign(self, reach=float(reach), has_ramps=bool(has_ramps), levels=levels)
        assign(self, categories=tuple(categories), gaps=None if gaps is None else tuple(gaps))

    def __len__(self) -> int:
        return self.knots.shape[1]

    def sources(self) -> Expanded:
        """The column from which each entry of an expanded row comes."""
        each, gaps = np.arange(len(self)), np.array(self.gaps or (), int)
        indicators = np.r_[gaps, np.array([column for column, _ in self.levels], int)]
        ramps = np.tile(each, (len(self.knots) - 1) * self.has_ramps)
        return Expanded(
            np.r_[each, gaps], np.r_[each, indicators], np.r_[each, each, indicators, ramps]
        )

    @property
    def is_category(self) -> np.ndarray:
        """`[m]`, whether each column holds codes."""
        return np.isin(np.arange(len(self)), self.categories)

    def centred(self, rows: Any, origin: Any) -> tuple[Any, list[Any]]:
        """`[N, m]` centred rows without gaps, then the indicators of gaps and levels."""
        xp: Any = np if isinstance(rows, np.ndarray) else jnp
        centre = self.centre if origin is None else self.centre - origin.reshape(len(origin), -1)
        centred, is_gap, indicators = rows - centre.sum(0), xp.isnan(rows), []
        if self.gaps is not None:
            centred = xp.where(is_gap, (_GAP_CODE * self.is_category).astype(rows.dtype), centred)
        if self.gaps:
            indicators.append(is_gap[:, np.array(self.gaps)])
        if self.levels:
            columns, codes = map(np.array, zip(*self.levels, strict=True))
            indicators.append(centred[:, columns] == codes.astype(rows.dtype))
        return centred, [indicator.astype(rows.dtype) for indicator in indicators]

    def expand(self, rows: Any, origin: Any) -> Expanded:
        """Expands `[N, m]` rows that are measured from `origin`."""
        xp: Any = np if isinstance(rows, np.ndarray) else jnp
        centred, indicators = self.centred(rows, origin)
        ramps, values = self._ramps(xp, centred), self._values(xp, centred)
        ranks = self.ranks[0] + (ramps * xp.diff(self.ranks, axis=0)).sum(1)
        numbers = features = (ranks + values) / 2
        if self.categories:
            features = xp.where(self.is_category, centred, numbers)
        features = xp.concatenate([features, *indicators[: bool(self.gaps)]], 1)
        shapes = [ramps.reshape(len(rows), -1)] if self.has_ramps else []
        basis = xp.concatenate([ranks, values, *indicators, *shapes], 1)
        return Expanded(features, xp.concatenate([numbers, *indicators], 1), basis)

    def _ramps(self, xp: Any, centred: Any) -> Any:
        """`[N, K - 1, m]`: how far each number is through each piece between two knots."""
        starts, ends = self.knots[:-1], self.knots[1:]
        wide = ends - starts > _NARROWEST
        slopes = xp.where(wide, 1 / xp.where(wide, ends - starts, 1), 0)
        return (xp.minimum(xp.maximum(centred[:, None], starts), ends) - starts) * slopes

    def _values(self, xp: Any, centred: Any) -> Any:
        inside = xp.clip(centred, *self.bounds)
        farthest = np.expm1(min(self.reach, 88)).astype(centred.dtype)
        beyond = xp.clip((centred - inside) * self.inverse_spread, -farthest, farthest)
        slowed = inside * self.inverse_spread + xp.sign(beyond) * xp.log1p(xp.abs(beyond))
        return xp.where(beyond == 0, centred * self.inverse_spread, slowed)
