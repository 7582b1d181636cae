"""The stages of `fit` that add learned coordinates to a row's own features.

Each is also fitted without each fold. Evaluated on the rows that it was fitted to, a direction
would look better than it will on new ones.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.data.resizing import standard_size
from optlik_jax._src.fitting.regression import evenly_spaced, kernel_penalty
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.fitting.tables.ridge import discriminants
from optlik_jax._src.metrics.columns import Columns, Expanded
from optlik_jax._src.metrics.embedding import rbf_kernel

# A regression holds a few arrays of rows x classes. Past this size it is left out.
_MAX_TARGETS = 50_000_000
# These were chosen on the tables and data sets of docs/accuracy.md.
# A regression that explains less than this share starts with a smaller scale, down to this factor.
_CONVINCING_SHARE = 0.03
_LEAST_TRUST = 0.05
# Ramps are scaled by this, so that the ridge favours straight effects.
_RAMP_SIZE = 0.5
# Where the search for each regression's ridge starts, as a power of 4.
_ADDITIVE_RIDGE_POWER = 3
_KERNEL_RIDGE_POWER = -1
# The kernel regression has this many centres for each column, within these bounds.
_CENTRES_PER_COLUMN = 3
_MIN_CENTRES = 512
_MAX_CENTRES = 2560
# Stands in for the variance of a table whose rows are all equal.
_TINY_VARIANCE = 1e-6


class Regressors(NamedTuple):
    """What a stage learns from.

    Attributes:
        columns: the table's standardisation.
        expanded: the rows, as it expands them.
        rows: their labels and weights.
        folds: the fold of each.
        num_directions: how many discriminants a regression keeps.
    """

    columns: Columns
    expanded: Expanded
    rows: TrainingRows
    folds: Int[np.ndarray, " rows"]
    num_directions: int


class Directions(NamedTuple):
    """The coordinates that a stage adds.

    Attributes:
        fields: the arguments of `Tabular` that define them.
        by_fold: every row's coordinates, when each fold is held out.
        families: how many of them are of each kind, in their order.
        explained: the share of the classes' variance that they predict in held-out rows.
    """

    fields: dict[str, np.ndarray]
    by_fold: Float[np.ndarray, "folds rows directions"]
    families: tuple[int, ...]
    explained: float


def count_directions(rows: TrainingRows, num_classes: int) -> int:
    """Returns how many discriminants a regression keeps."""
    if len(rows.labels) * num_classes > _MAX_TARGETS:
        return 0
    return min(num_classes - 1, rows.x.shape[1])


def additive(regressors: Regressors, max_effects: int = 32) -> Directions:
    """Adds discriminants that sum a function of each column, and the strongest of those functions.

    Such a function is a learned warp of a number, or a learned position for each level.
    """
    columns, expanded, rows, folds, num_directions = regressors
    basis = np.asarray(expanded.basis)
    num_terms = basis.shape[1]
    if num_directions == 0:
        return no_directions(regressors, projection=np.zeros((num_terms, 0)))

    # Ramps help where effects bend, and drown the weak directions of correlated straight ones.
    num_straight = len(columns) + expanded.smooth.shape[1]
    sizes = np.where(np.arange(num_terms) < num_straight, 1, _RAMP_SIZE).astype(basis.dtype)
    candidates = [basis[:, :num_straight]]
    if columns.has_ramps:
        candidates.append(basis * sizes)
    fits = [
        discriminants(t, rows, folds, num_directions, _ADDITIVE_RIDGE_POWER) for t in candidates
    ]
    best = max(fits, key=lambda fit: fit.explained)

    # The fit to all the rows comes first, and then those without each fold.
    projections = np.concatenate([best.coefficients[None], best.by_fold])
    unused_terms = ((0, 0), (0, num_terms - projections.shape[1]), (0, 0))
    projections = np.pad(projections, unused_terms) * sizes[:, None]
    effects = _column_effects(regressors, projections, max_effects) if columns.has_ramps else []
    projections = np.concatenate([projections, *effects], -1).astype(basis.dtype)
    return Directions(
        fields={"projection": projections[0]},
        by_fold=_project(basis, projections[1:]),
        families=(num_directions, len(effects)),
        explained=best.explained,
    )


def interactions(regressors: Regressors) -> Directions:
    """Adds the discriminants of a kernel regression, which see how columns act together."""
    columns, expanded, rows, folds, num_directions = regressors
    if num_directions == 0:
        return no_directions(regressors)

    # In these units the rows have a total variance of 1.
    smooth = np.asarray(expanded.smooth)
    shares = (rows.weights / len(rows.weights)).astype(smooth.dtype)
    variance = (shares @ np.square(smooth - shares @ smooth)).sum()
    widths = np.full(smooth.shape[1], max(variance, _TINY_VARIANCE) ** -0.5, smooth.dtype)

    max_centres = int(np.clip(_CENTRES_PER_COLUMN * len(columns), _MIN_CENTRES, _MAX_CENTRES))
    order = np.lexsort((ordering_keys(expanded), rows.labels))
    chosen = order[evenly_spaced(len(order), max_centres)]
    centres = smooth[chosen] * widths
    terms = rbf_kernel(smooth * widths, centres)
    penalty = kernel_penalty(terms[chosen])
    fit = discriminants(terms, rows, folds, num_directions, _KERNEL_RIDGE_POWER, penalty)

    # Centres with no coefficient pad the arrays, so that similar sizes share compiled programs.
    size = min(standard_size(len(chosen)), max_centres)
    return Directions(
        fields={
            "widths": widths,
            "landmarks": pad_rows(centres, size, "constant"),
            "mixing": pad_rows(fit.coefficients, size, "constant"),
        },
        by_fold=_project(terms, fit.by_fold.astype(terms.dtype)),
        families=(num_directions,),
        # With more classes than directions, these few put distant classes on top of each other.
        explained=fit.explained * fit.kept**2,
    )


def no_directions(regressors: Regressors, **fields: np.ndarray) -> Directions:
    """Returns the result of a stage that adds nothing."""
    folds = regressors.folds
    return Directions(fields, np.zeros((folds.max() + 1, len(folds), 0)), (), 0.0)


def ordering_keys(expanded: Expanded) -> Float[np.ndarray, " rows"]:
    """Returns a number for each row that depends on no seed, unit or order of the columns."""
    # The last digits depend on the order of the sum.
    return np.sin(expanded.smooth + 1).sum(1, dtype=np.float64).round(9)


def starting_scales(
    stages: list[Directions], num_columns: int, num_directions: int
) -> Float[np.ndarray, " directions"]:
    """Gives each regression's discriminants the sum of squared scales that the features have.

    They get less if it explains little, or less than a simpler one before it.
    """
    full_scale = np.sqrt(num_columns / max(num_directions, 1))
    share_to_beat = _CONVINCING_SHARE
    scales = []
    for stage in stages:
        trust = np.clip(max(stage.explained / share_to_beat, 0) ** 4, _LEAST_TRUST, 1)
        scales += [trust * full_scale] * sum(stage.families)
        share_to_beat = max(share_to_beat, stage.explained)
    return np.array(scales)


def _column_effects(
    regressors: Regressors,
    projections: Float[np.ndarray, "fits terms directions"],
    max_effects: int,
) -> list[Float[np.ndarray, "fits terms 1"]]:
    """Returns projections onto what single columns add to the discriminants, the strongest first.

    A column adds a vector to each row's discriminants. Its effect is that vector's principal axis.
    """
    sources = regressors.columns.sources().basis
    effects = []
    for column in range(len(regressors.columns)):
        is_source = sources == column
        added = projections[0, is_source].T @ regressors.expanded.basis[:, is_source].T
        covariance = np.cov(added, aweights=regressors.rows.weights, bias=True)
        variances, axes = np.linalg.eigh(np.atleast_2d(covariance))
        effects.append((variances[-1], projections @ axes[:, -1:] * is_source[:, None]))

    strongest = sorted(effects, key=lambda effect: -effect[0])[:max_effects]
    # The effects of correlated columns can be large, and cancel.
    total_variance = max(sum(variance for variance, _ in strongest), 1)
    return [projection / total_variance for _, projection in strongest]


def _project(
    terms: Float[np.ndarray, "rows terms"], by_fold: Float[np.ndarray, "folds terms directions"]
) -> Float[np.ndarray, "folds rows directions"]:
    return np.tensordot(terms, by_fold, (1, 1)).swapaxes(0, 1)
