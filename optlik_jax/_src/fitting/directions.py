"""The stages of `fit` that add learned coordinates to a row's own features.

Each is also fitted without each fold. Judged on the rows that it was fitted to, a direction would
look better than it will on new ones.
"""

from typing import NamedTuple

import numpy as np

from optlik_jax._src.data.resizing import standard_size
from optlik_jax._src.fitting.ridge import discriminants
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.metrics.columns import Columns, Expanded
from optlik_jax._src.metrics.learned import nearness

# The regression holds a few arrays of rows x classes. Past this size there are no directions.
_MOST_TARGETS = 50_000_000
# A regression that explains less than this starts with a smaller scale.
_CONVINCING = 0.03
_RAMP_SIZE = 0.5
_LANDMARKS_A_COLUMN, _FEWEST_LANDMARKS, _MOST_LANDMARKS = 3, 512, 2560
# Bounds the mixing weights, whose sum would otherwise cancel in float32.
_JITTER = 1e-2


class Directions(NamedTuple):
    """Some coordinates.

    Attributes:
        fields: the arguments of `Tabular` that define them.
        by_fold: `[folds, N, k]`, every row's coordinates when a fold is held out.
        families: how many of them are of each kind, in their order.
        explained: see `Discriminants`.
    """

    fields: dict[str, np.ndarray]
    by_fold: np.ndarray
    families: tuple[int, ...]
    explained: float


def count_directions(rows: TrainingRows, num_classes: int) -> int:
    """How many discriminants a regression keeps."""
    fits = len(rows.labels) * num_classes <= _MOST_TARGETS
    return min(num_classes - 1, rows.x.shape[1]) if fits else 0


def additive(
    columns: Columns, expanded: Expanded, rows: TrainingRows, count: int, most_effects: int = 32
) -> Directions:
    """Discriminants that add up a function of each column, and the strongest of those functions.

    Such a function is a learned warp of a number, or a learned position for each level.
    """
    basis, sources = expanded.basis, columns.sources().basis
    if count == 0:
        return no_directions(rows, projection=np.zeros((basis.shape[1], 0)))
    straight = len(columns) + expanded.smooth.shape[1]
    sizes = np.where(np.arange(basis.shape[1]) < straight, 1, _RAMP_SIZE).astype(basis.dtype)
    # Ramps help where effects bend, and drown the weak directions of correlated straight ones.
    tried = [basis[:, :straight], *([basis * sizes] if columns.has_ramps else [])]
    found = max(
        (discriminants(terms, rows, count, power=3) for terms in tried), key=lambda d: d.explained
    )
    fits = np.concatenate([found.weights[None], found.by_fold])
    fits = np.pad(fits, ((0, 0), (0, len(sizes) - fits.shape[1]), (0, 0))) * sizes[:, None]

    effects = []
    for column in range(len(columns) if columns.has_ramps else 0):
        own = sources == column
        covariance = np.cov(fits[0, own].T @ basis[:, own].T, aweights=rows.weights, bias=True)
        variances, axes = np.linalg.eigh(np.atleast_2d(covariance))
        effects.append((variances[-1], fits @ axes[:, -1:] * own[:, None]))
    effects = sorted(effects, key=lambda pair: -pair[0])[:most_effects]
    # The effects of correlated columns can be large, and cancel.
    total = max(sum(variance for variance, _ in effects), 1)
    fits = np.concatenate([fits, *(fit / total for _, fit in effects)], -1).astype(basis.dtype)
    by_fold = _coordinates(basis, fits[1:])
    return Directions({"projection": fits[0]}, by_fold, (count, len(effects)), found.explained)


def interactions(
    columns: Columns, expanded: Expanded, rows: TrainingRows, count: int
) -> Directions:
    """Discriminants of a Gaussian kernel regression, which see how columns act together."""
    if count == 0:
        return no_directions(rows)
    smooth = expanded.smooth
    shares = (rows.weights / len(rows.weights)).astype(smooth.dtype)
    variance = (shares @ np.square(smooth - shares @ smooth)).sum()
    widths = np.full(smooth.shape[1], max(variance, 1e-6) ** -0.5, smooth.dtype)
    wanted = int(np.clip(_LANDMARKS_A_COLUMN * len(columns), _FEWEST_LANDMARKS, _MOST_LANDMARKS))
    order = np.lexsort((ordering_keys(expanded), rows.labels))
    chosen = order[np.linspace(0, len(order) - 1, min(wanted, len(order))).round().astype(int)]
    landmarks = smooth[chosen] * widths
    near = nearness(smooth * widths, landmarks)
    penalty = near[chosen] + _JITTER * np.eye(len(chosen))
    found = discriminants(near, rows, count, power=-1, penalty=penalty)
    padding = ((0, min(standard_size(len(chosen)), wanted) - len(chosen)), (0, 0))
    fields = {"landmarks": np.pad(landmarks, padding), "mixing": np.pad(found.weights, padding)}
    by_fold = _coordinates(near, found.by_fold.astype(near.dtype))
    # With more classes than directions, these few fold distant classes onto each other.
    explained = found.explained * found.kept**2
    return Directions(fields | {"widths": widths}, by_fold, (count,), explained)


def no_directions(rows: TrainingRows, **fields: np.ndarray) -> Directions:
    """What a stage gives when it adds nothing."""
    assert rows.folds is not None
    return Directions(fields, np.zeros((rows.folds.max() + 1, len(rows.labels), 0)), (), 0.0)


def ordering_keys(expanded: Expanded) -> np.ndarray:
    """A number for each row that depends on no seed, unit or order of the columns."""
    return np.sin(expanded.smooth + 1).sum(1, dtype=np.float64).round(9)


def _coordinates(terms: np.ndarray, by_fold: np.ndarray) -> np.ndarray:
    return np.tensordot(terms, by_fold, (1, 1)).swapaxes(0, 1)


def starting_scales(added: list[Directions], num_columns: int, count: int) -> np.ndarray:
    """A regression's discriminants start with the sum of squared scales that the features have.

    They start with less if it explains little, or less than a simpler one before it.
    """
    bar, scales = _CONVINCING, []
    for directions in added:
        trust = np.clip(max(directions.explained / bar, 0) ** 4, 0.05, 1)
        scales += [trust * np.sqrt(num_columns / max(count, 1))] * sum(directions.families)
        bar = max(bar, directions.explained)
    return np.array(scales)
