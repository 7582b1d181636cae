"""The main directions of embeddings, by linear algebra in NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from optlik_jax._src.core.sizes import ceil_div
from optlik_jax._src.fitting.rows import TrainingRows
from optlik_jax._src.metrics.embedding import unit_length

# Wider rows are first cut to this many principal components, which bounds the cubic costs.
MAX_COMPONENTS = 512
# The components are found from this many rows, in this many steps. They need not be exact.
_COMPONENT_ROWS = 8192
_ITERATIONS = 3
# Whitening adds this share of the mean variance, and more when there are few rows for each feature.
# It was chosen on BANKING77 and CLINC150.
_MIN_SHRINKAGE = 0.3
# Rows at unit length that vary less than this within their classes are as good as copies.
_MIN_VARIANCE = 1e-6


class Directions(NamedTuple):
    """Directions as columns, strongest first, and the rows' variance along each."""

    axes: Float[np.ndarray, "components components"]
    variances: Float[np.ndarray, " components"]

    def projection(self, count: int, emphasis: float) -> Float[np.ndarray, "components directions"]:
        """Returns the first few, each weighted by this power of its variance."""
        return (self.axes * self.variances**emphasis)[:, :count]


def main_directions(rows: TrainingRows) -> Directions:
    """Whitens the rows' differences from their classes' means, and finds the principal axes."""
    classes, labels = np.unique(rows.labels, return_inverse=True)
    x = unit_length(rows.x)
    num_rows, num_components = x.shape
    root_weights = np.sqrt(rows.weights)[:, None].astype(np.float32)

    residuals = root_weights * (x - class_means(x, labels, rows.weights)[labels])
    variances, axes = np.linalg.eigh(residuals.T @ residuals)
    relative_variances = variances.clip(0) / max(variances.mean(), _MIN_VARIANCE)
    shrinkage = _MIN_SHRINKAGE + num_components / max(num_rows - len(classes), 1)
    whitener = axes / np.sqrt(relative_variances + shrinkage)

    weighted = root_weights * x
    variances, axes = np.linalg.eigh(whitener.T @ (weighted.T @ weighted) @ whitener)
    # `eigh` puts the weakest first.
    return Directions((whitener @ axes)[:, ::-1], variances.clip(0)[::-1])


def principal_axes(
    x: Float[np.ndarray, "rows features"], max_axes: int, rng: np.random.Generator
) -> Float[np.ndarray, "features axes"]:
    """Returns orthonormal axes that span most of the rows' squared length.

    Subspace iteration multiplies random axes by `x'x`, which turns them towards its eigenvectors.
    """
    num_features = x.shape[1]
    if num_features <= max_axes:
        return np.eye(num_features, dtype=np.float32)
    some = x[:: ceil_div(len(x), _COMPONENT_ROWS)]
    axes = rng.standard_normal((num_features, max_axes), np.float32)
    # One step spans all the rows, if they are no more than the axes.
    for _ in range(1 if len(some) <= max_axes else _ITERATIONS):
        axes, _ = np.linalg.qr(some.T @ (some @ axes))
    return axes


def class_means(
    x: Float[np.ndarray, "rows columns"],
    labels: Int[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "present columns"]:
    """Returns the weighted mean of each class that is present, for rows sorted by class."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    sums = np.add.reduceat(x * weights[:, None].astype(x.dtype), starts)
    return (sums / np.add.reduceat(weights, starts)[:, None]).astype(x.dtype)
