"""Metrics for embeddings, which compare the directions of rows and not their lengths."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import matmul, nan_unless, safe_divisor
from optlik_jax._src.core.pytree import replace, set_fields
from optlik_jax._src.core.types import ArrayLike, ArrayT, array_module
from optlik_jax._src.metrics.base import ScaledMetric
from optlik_jax._src.metrics.embedding import (
    embed_in_tiles,
    in_dtype_of,
    log_lengths,
    rbf_kernel,
    reproducible_unit_length,
    short_to_unit_length,
    squared_distances,
    unit_length,
)
from optlik_jax._src.solvers.distances import forms
from optlik_jax._src.solvers.distances.forms import Form

# The squared distance that every move pays. More would calibrate little better, and cost digits.
CHARGE = 8.0
# At most this share of a class moves. Were it all to, the likelihood would be 1 at any distance.
_MAX_MOVING_SHARE = 0.8
# The power of a class's size by which its counted rows grow. Saved models depend on it.
_GROWTH_WITH_SIZE = 0.3
# Scores whose squared length is well below this stay short. They are those of rows that the
# regression does not know, as in a class that was added later. Chosen on BANKING77 and CLINC150.
# Saved models depend on it.
_WEAK_SCORES = 0.25


class Cosine(ScaledMetric, saved_as="Cosine"):
    """The Euclidean distance between rows at unit length, `sqrt(2 - 2 cos(angle))`.

    It orders neighbours as cosine similarity does. A row of zeros stays zero, so it lies at
    distance 1 from every other direction.

    Args:
        scale: `[m]`, multiplies each feature before the row is normalised. The default is 1.

    Example:
        >>> print(ol.likelihood(ol.Wasserstein(0.5, ol.Cosine()), [[3.0, 0.0]], [-1.0, 0.0]))
        0.25
    """

    form: ClassVar[Form] = forms.L2
    sees_offsets: ClassVar[bool] = True
    scales_after_embedding: ClassVar[bool] = False

    def embed(self, rows: Array) -> Array:
        scale = 1 if self.scale is None else self.scale.astype(rows.dtype)
        # A copy of a sample has to get that sample's very coordinates, to lie at distance 0.
        return reproducible_unit_length(scale * jnp.asarray(rows))

    def parameters(self, embedded: Array) -> Array:
        is_valid = self.scale is None or jnp.isfinite(self.scale).all()
        return nan_unless(is_valid, jnp.ones((1, embedded.shape[1]), embedded.dtype))


class Projected(Cosine, saved_as="Projected"):
    """The base of the metrics of `few_shot` and of `fit` for embeddings: `sqrt(CHARGE + d^2)`.

    Here `d` is the Euclidean distance between the rows' directions from the centre. In the models
    of earlier releases, a row's class scores at unit length are further coordinates. The scores
    come from a kernel regression on the directions. Saved files hold these fields.

    Attributes:
        scale: the weight of each standardised feature.
        centre: the mean of the rows at unit length.
        projection: from the weighted features to the main directions, or None to keep them all.
        landmarks: the regression's Nyström centres, or None if there are no scores.
        mixing: its coefficients.
        shares: what the directions, the scores and a fixed charge add to the squared distance.
            Every move pays the charge, which makes the logits nearly linear in the other two.
    """

    scale: Float[Array, " features"]
    centre: Float[Array, " features"]
    projection: Float[Array, "features directions"] | None
    landmarks: Float[Array, "centres directions"] | None
    mixing: Float[Array, "centres scores"] | None
    shares: Float[Array, " 3"]

    def __init__(
        self,
        *,
        scale: ArrayLike,
        centre: ArrayLike,
        projection: ArrayLike | None,
        shares: ArrayLike,
        landmarks: ArrayLike | None = None,
        mixing: ArrayLike | None = None,
    ) -> None:
        centre = checks.as_shaped(centre, "centre", (None,))
        num_features = len(centre)
        num_directions = num_features
        if projection is not None:
            projection = checks.as_shaped(projection, "projection", (num_features, None))
            num_directions = projection.shape[1]
        set_fields(
            self,
            scale=checks.as_shaped(scale, "scale", (num_features,)),
            centre=centre,
            projection=projection,
            landmarks=None,
            mixing=None,
            shares=checks.as_shaped(shares, "shares", (3,)),
        )
        if landmarks is not None or mixing is not None:
            mixing = checks.as_shaped(mixing, "mixing", (None, None))
            landmarks = checks.as_shaped(landmarks, "landmarks", (len(mixing), num_directions))
            set_fields(self, landmarks=landmarks, mixing=mixing)

    def __repr__(self) -> str:
        return f"Projected(from {len(self.centre)} features)"

    def directions(self, rows: Float[Array, "rows features"]) -> Float[Array, "rows directions"]:
        """Returns the direction of each row from the centre, at unit length."""
        centred = (unit_length(rows) - self.centre) * self.scale
        projected = centred if self.projection is None else matmul(centred, self.projection)
        return short_to_unit_length(projected)

    def embed(self, rows: Array) -> Array:
        return self._coordinates(rows, last=0)

    def embed_queries(self, x: Array) -> Array:
        return self._coordinates(x, last=1)

    def _coordinates(self, rows: Array, last: int) -> Array:
        """Embeds rows. Samples and queries differ in the last coordinate, which is the charge."""
        metric = in_dtype_of(rows, self)
        direction_length, score_length, charge_length = jnp.sqrt(lax.stop_gradient(metric.shares))

        def embed_tile(rows: Array) -> Array:
            directions = metric.directions(rows)
            parts = [direction_length * directions]
            if metric.landmarks is not None and metric.mixing is not None:
                scores = matmul(rbf_kernel(directions, metric.landmarks), metric.mixing)
                parts.append(score_length * unit_length(scores))
            coordinates = jnp.concatenate(parts, 1)
            # A CPU writes into an array several times faster than it joins a column to one.
            shape = (len(rows), coordinates.shape[1] + 1)
            charges = jnp.full_like(rows, last * charge_length, shape=shape)
            return lax.dynamic_update_slice_in_dim(charges, coordinates, 0, 1)

        num_centres = 0 if self.landmarks is None else len(self.landmarks)
        return embed_in_tiles(embed_tile, jnp.asarray(rows), rows.shape[1] + num_centres)


class Centred(Projected, saved_as="Centred"):
    """The metric of `few_shot`, which has learned nothing but the centre.

    It also gives each class some weight at an infinite distance, which never moves. One share of
    every class then holds `counted_rows` of its samples, so large and small classes compare fairly.

    Checkpoints fix the leaves, so `k` takes the place of the scores' share, as there are no scores.
    A `k` of 0, as in a checkpoint of a plain `Projected`, adds no weight.
    """

    @classmethod
    def around(cls, centre: Float[Array, " features"], k: Float[Array, ""]) -> Self:
        """Returns the metric in which about `k` samples of an average class count."""
        shares = jnp.array([1, k, CHARGE], centre.dtype)
        return cls(scale=jnp.ones_like(centre), centre=centre, projection=None, shares=shares)

    @property
    def k(self) -> Float[Array, ""]:
        return self.shares[1]

    def counted_rows(self, sizes: Float[Array, " classes"]) -> Float[Array, " classes"]:
        """Returns how many samples of each class count. That grows only slowly with its size."""
        mean_size = sizes.sum() / safe_divisor((sizes > 0).sum())
        growth = (safe_divisor(sizes) / safe_divisor(mean_size)) ** _GROWTH_WITH_SIZE
        return jnp.minimum(self.k.astype(sizes.dtype) * growth, _MAX_MOVING_SHARE * sizes)

    def counted_shares(self, sizes: Float[Array, " classes"]) -> Float[Array, " classes"]:
        """Returns those as shares. An empty class, or any if `k` is 0, gets the largest."""
        shares = self.counted_rows(sizes) / safe_divisor(sizes)
        return jnp.where(shares == 0, _MAX_MOVING_SHARE, shares)

    def weight_factors(self, sizes: Float[Array, " classes"]) -> Float[Array, " classes"]:
        """Returns each class's whole weight over that of its samples. It is 1 for the largest."""
        shares = self.counted_shares(sizes)
        return shares / shares.min()


class ProjectedByClass(Projected, saved_as="ProjectedByClass"):
    """The metric of `fit` for embeddings, which compares scores once for each query and class.

    The samples of a class have nearly the same scores, so their mean `m_c` stands for them all:

        cost(x, x_j) = sqrt(CHARGE + d^2) * sqrt(1 + |scores(x) - m_c|^2),   for x_j in class c.

    `embed` gives the coordinates of the first factor, and `methods/class_factors.py` applies the
    second. The scores are those of the regression, and last the row's length.

    Attributes:
        length_line: the last score is `slope * (log|x| - offset)`, with these two. The slope is 0
            unless the lengths tell the classes apart.
    """

    length_line: Float[Array, " 2"]

    def __init__(self, *, length_line: ArrayLike, **fields: ArrayLike) -> None:
        super().__init__(**fields)
        set_fields(self, length_line=checks.as_shaped(length_line, "length_line", (2,)))

    def __repr__(self) -> str:
        return super().__repr__()  # The manual knows both by one name.

    def scores(self, rows: Float[Array, "rows features"]) -> Float[Array, "rows scores"]:
        """Returns the coordinates in which a query is compared with the mean of a class."""
        metric = in_dtype_of(rows, self)
        _, score_share, charge = lax.stop_gradient(metric.shares)
        slope, offset = metric.length_line

        def score_tile(rows: Array) -> Array:
            length_score = slope * (log_lengths(rows) - offset)
            if metric.landmarks is None or metric.mixing is None:
                return length_score
            similarities = rbf_kernel(metric.directions(rows), metric.landmarks)
            class_scores = bounded_scores(matmul(similarities, metric.mixing))
            return jnp.hstack([jnp.sqrt(score_share / charge) * class_scores, length_score])

        num_centres = 0 if self.landmarks is None else len(self.landmarks)
        return embed_in_tiles(score_tile, jnp.asarray(rows), rows.shape[1] + num_centres)

    def _coordinates(self, rows: Array, last: int) -> Array:
        without_scores = replace(self, landmarks=None, mixing=None)
        return Projected._coordinates(without_scores, rows, last)


def bounded_scores(scores: ArrayT) -> ArrayT:
    """Scales a regression's strong scores to a length of nearly 1, and leaves weak ones shorter."""
    xp = array_module(scores)
    return scores / xp.sqrt(xp.square(scores).sum(1, keepdims=True) + _WEAK_SCORES)


def factors_between(scores: ArrayT, class_means: ArrayT) -> ArrayT:
    """Returns the second factor of `ProjectedByClass`, as a matrix of queries by classes."""
    return array_module(scores).sqrt(1 + squared_distances(scores, class_means))


def radius_that_moves(share: ArrayT) -> ArrayT:
    """Returns the radius under `Projected` that moves this share of a class by a distance of 1."""
    return (CHARGE + 1) ** 0.5 * array_module(share).minimum(share, _MAX_MOVING_SHARE)
