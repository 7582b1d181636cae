"""The stages of `fit` that add learned coordinates to a row's own features.

Each is also fitted without each fold. Judged on the rows that it was fitted to, a direction would
look better than it will on new ones.
"""

from typing import NamedTuple

import numpy as np

from optlik_jax._src.data.resizing import standard_size
from optlik_jax._src.fitting.ridge import Discriminants, discriminants
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.metrics.columns import Columns, Expanded
from optlik_jax._src.metrics.learned import nearness

# The regression holds a few arrays of rows x classes. Past this size there are no directions.
_MOST_TARGETS = 50_000_000
# A regression that explains less than this starts with a smaller scale.
_CONVINCING = 0.03
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 512, 2560
# Bounds the mixing weights, whose sum would otherwise cancel in float32.
_JITTER = 1e-2


class Directions(NamedTuple):
    """Some coordinates.

    Attributes:
        fields: the arguments of `Tabular` that define them.
        by_fold: `[folds, N, k]`, every row's coordinates when a fold is held out.
        scale: `[k]`, where their weights start.
    """

    fields: dict[str, np.ndarray]
    by_fold: np.ndarray
    scale: np.ndarray


def count_directions(rows: TrainingRows, num_classes: int) -> int:
    """How many discriminants a regression keeps."""
    fits = len(rows.labels) * num_classes <= _MOST_TARGETS
    return min(num_classes - 1, rows.x.shape[1]) if fits else 0


def additive(
    columns: Columns,
    expanded: Expanded,
    rows: TrainingRows,
    count: int,
    *,
    most_effects: int = 32,
    ramp_size: float = 0.5,
    effect: float = 1.0,
) -> Directions:
    """Discriminants that add up a function of each column, and the strongest of those functions.

    Such a function is a learned warp of a number, or a learned position for each level.
    """
    basis, sources = expanded.basis, columns.sources().basis
    if count == 0:
        return no_directions(rows, projection=np.zeros((basis.shape[1], 0)))
    sizes = np.ones(basis.shape[1], basis.dtype)
    sizes[len(columns) + expanded.smooth.shape[1] :] = ramp_size
    found = discriminants(basis * sizes, rows, count, power=3)
    fits = np.concatenate([found.weights[None], found.by_fold]) * sizes[:, None]

    effects = []
    for column in range(len(columns) if most_effects and columns.has_ramps else 0):
        own = sources == column
        parts = basis[:, own] @ fits[0, own]
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(parts.T, aweights=rows.weights, bias=True)))
        effects.append((variances[-1], fits @ axes[:, -1:] * own[:, None]))
    strongest = [fit for _, fit in sorted(effects, key=lambda pair: -pair[0])[:most_effects]]
    fits = np.concatenate([fits, *strongest], -1).astype(basis.dtype)
    scale = _starting_scale(found, len(columns))
    scale = np.r_[scale, np.full(len(strongest), effect * scale[0])]
    return Directions({"projection": fits[0]}, _coordinates(basis, fits[1:]), scale)


def interactions(
    columns: Columns, expanded: Expanded, rows: TrainingRows, count: int, *, bw: float = 1.0, size: float = 1.0, per: float = 3
) -> Directions:
    """Discriminants of a Gaussian kernel regression, which see how columns act together."""
    if count == 0:
        return no_directions(rows)
    smooth = expanded.smooth
    variance = rows.weights @ np.square(smooth - np.average(smooth, 0, rows.weights)) / len(smooth)
    widths = np.full(smooth.shape[1], (bw / max(variance.sum(), 1e-6)) ** 0.5, smooth.dtype)
    wanted = int(np.clip(per * len(columns), _FEWEST_LANDMARKS, _MOST_LANDMARKS))
    order = np.lexsort((ordering_keys(expanded), rows.labels))
    chosen = order[np.linspace(0, len(order) - 1, min(wanted, len(order))).round().astype(int)]
    landmarks = smooth[chosen] * widths
    near = nearness(smooth * widths, landmarks)
    penalty = near[chosen] + _JITTER * np.eye(len(chosen))
    found = discriminants(near, rows, count, power=-1, penalty=penalty)
    padding = ((0, min(standard_size(len(chosen)), wanted) - len(chosen)), (0, 0))
    fields = {"landmarks": np.pad(landmarks, padding), "mixing": np.pad(found.weights, padding)}
    by_fold = _coordinates(near, found.by_fold.astype(near.dtype))
    return Directions(fields | {"widths": widths}, by_fold, size * _starting_scale(found, len(columns)))


def no_directions(rows: TrainingRows, **fields: np.ndarray) -> Directions:
    """What a stage gives when it adds nothing."""
    assert rows.folds is not None
    return Directions(fields, np.zeros((rows.folds.max() + 1, len(rows.labels), 0)), np.zeros(0))


def ordering_keys(expanded: Expanded) -> np.ndarray:
    """A number for each row that depends on no seed, unit or order of the columns."""
    return np.sin(expanded.smooth + 1).sum(1, dtype=np.float64).round(3)


def _coordinates(terms: np.ndarray, by_fold: np.ndarray) -> np.ndarray:
    return np.tensordot(terms, by_fold, (1, 1)).swapaxes(0, 1)


def _starting_scale(found: Discriminants, num_columns: int) -> np.ndarray:
    """Together the discriminants start with the sum of squared scales that the features have."""
    count = found.weights.shape[1]
    trust = np.clip(found.explained / _CONVINCING, 0.05, 1)
    return np.full(count, trust * np.sqrt(num_columns / count))
