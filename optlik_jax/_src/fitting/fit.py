"""A tuned classifier from a raw table, with nothing to choose."""

import warnings
from typing import overload

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from tqdm import tqdm

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.promotion import with_standard_promotion
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.types import AnyArray, ArrayLike, Labels, Rows
from optlik_jax._src.data.resizing import map_rows
from optlik_jax._src.data.samples import Samples, host_points
from optlik_jax._src.fitting.embeddings import recipe as embedding_recipe
from optlik_jax._src.fitting.embeddings.appearance import look_like_embeddings
from optlik_jax._src.fitting.reading import read_groups, read_samples
from optlik_jax._src.fitting.tables.recipe import Recipe
from optlik_jax._src.grouping.blocks import arrange_by_class
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import MethodT, has_radius_per_class, radius_of, with_radius
from optlik_jax._src.methods.wasserstein import Wasserstein
from optlik_jax._src.runtime.progress import progress_bar
from optlik_jax._src.staging.placement import on_device_of, placed_like
from optlik_jax._src.tables.containers import require_one_order
from optlik_jax._src.tables.training_table import ColumnChoice, with_fills
from optlik_jax._src.tuning.tune import numpy_generator


@overload
def fit(
    x: Rows,
    y: Labels,
    method: None = ...,
    *,
    weights: ArrayLike | None = ...,
    key: Array | None = ...,
    progress: bool | None = ...,
    categorical: ColumnChoice | None = ...,
    groups: Labels | None = ...,
    allow_missing: bool | None = ...,
) -> Classifier[Wasserstein]: ...
@overload
def fit(
    x: Rows,
    y: Labels,
    method: MethodT,
    *,
    weights: ArrayLike | None = ...,
    key: Array | None = ...,
    progress: bool | None = ...,
    categorical: ColumnChoice | None = ...,
    groups: Labels | None = ...,
    allow_missing: bool | None = ...,
) -> Classifier[MethodT]: ...
@with_standard_promotion
def fit(
    x: Rows,
    y: Labels,
    method: Method | None = None,
    *,
    weights: ArrayLike | None = None,
    key: Array | None = None,
    progress: bool | None = None,
    categorical: ColumnChoice | None = None,
    groups: Labels | None = None,
    allow_missing: bool | None = None,
) -> Classifier:
    """Fits a classifier to a raw table or to embeddings, with no preprocessing and no settings.

    It learns a metric, the radii, the temperature and the prior from the log loss of rows that it
    holds out. The data decides which kind of metric it learns.

    Args:
        x: a pandas or Polars DataFrame of numbers, text, categories, dates and vectors. Or `[N, m]`
            or `[N]` numbers in any units, dense or sparse, with NaN for missing values.
        y: `[N]` labels of at least two classes. The model keeps them, sorted, as `classes`. Whole
            numbers from 0 up are column numbers, unless that would leave most columns empty.
        method: a method whose kind and metric are kept, and whose parameters are learned. The
            default is `Wasserstein` with a learned metric.
        weights: `[N]`, non-negative.
        key: a JAX random key for the minibatches. The default is fixed, so runs repeat.
        progress: whether to show a progress bar. The default is to, on a terminal.
        categorical: the names or positions of columns whose numbers are codes.
        groups: `[N]`. Rows of one group, such as one patient's visits, are held out together.
        allow_missing: whether the model takes missing values. By default it does if `x` has text or
            a missing value. Otherwise a query with a missing value gets NaN.

    Returns:
        A `Classifier` that holds the rows in their order, and takes queries in the form of `x`.

    Example:
        >>> x = np.array([[1.0, 900], [1.2, 100], [0.9, 500], [3.0, 800], [3.3, 200], [2.9, 400]])
        >>> clf = ol.fit(x, ["no", "no", "no", "yes", "yes", "yes"])
        >>> print(clf.predict([[1.1, 300], [3.1, 300]]))
        ['no' 'yes']
    """
    if checks.is_traced((x, y, weights, groups)):
        raise TypeError("x, y or weights is traced. Call fit outside jit, grad and vmap.")
    with on_device_of(x), progress_bar(progress, None, "fitting", "step") as bar:
        require_one_order(x=x, y=y, weights=weights, groups=groups)
        samples, takes_missing = read_samples(x, y, method, weights, categorical, allow_missing)
        group_numbers = read_groups(groups, len(samples.points))
        clf = _learn(samples, method, group_numbers, takes_missing, numpy_generator(key), bar)
    return placed_like(x, clf)


def _learn(
    samples: Samples,
    method: Method | None,
    groups: Int[np.ndarray, " rows"] | None,
    takes_missing: bool,
    rng: np.random.Generator,
    bar: tqdm,
) -> Classifier:
    """Chooses the recipe that suits the samples, and follows it."""
    # Empty classes are set aside while it learns, so that they cost nothing.
    present = np.unique(np.asarray(samples.labels))
    compact = _with_only_classes(present, samples)
    if method is not None and has_radius_per_class(method):
        method = with_radius(method, checks.to_device(np.asarray(radius_of(method))[present]))

    clf = (
        _learn_from_embeddings(compact, groups, takes_missing, rng, bar) if method is None else None
    )
    if clf is None:
        clf = Recipe().learn(compact, method, groups, takes_missing, rng, bar)
    return _with_every_class(present, clf, samples)


def _learn_from_embeddings(
    samples: Samples,
    groups: Int[np.ndarray, " rows"] | None,
    takes_missing: bool,
    rng: np.random.Generator,
    bar: tqdm,
) -> Classifier | None:
    """Returns None unless the rows are embeddings."""
    points = np.asarray(samples.points)
    is_absent = np.isnan(points.reshape(len(points), -1)).all(1)
    vectors = _without_weight(samples, is_absent) if is_absent.any() else samples
    if not look_like_embeddings(vectors):
        return None
    clf = embedding_recipe.learn(vectors, groups, rng, bar)
    if clf is None or not takes_missing:
        return clf

    if is_absent.any():
        warnings.warn(
            f"{is_absent.sum()} embeddings hold only NaN, the first in row {is_absent.argmax()} of "
            "x. They get weight 0.",
            stacklevel=5,
        )
    # This metric takes no missing values, so those of queries are filled in.
    schema = with_fills(samples.schema, host_points(samples), is_discrete=False)
    return replace(clf, samples=replace(vectors, schema=schema))


def _without_weight(samples: Samples, is_dropped: Bool[np.ndarray, " rows"]) -> Samples:
    """Sets the points and the weights of some rows to 0."""

    def cleared(array: AnyArray) -> Array:
        copy = np.array(array)
        copy[is_dropped] = 0
        return checks.to_device(copy)

    return replace(map_rows(cleared, samples), labels=samples.labels, blocks=samples.blocks)


def _with_only_classes(present: Int[np.ndarray, " present"], samples: Samples) -> Samples:
    labels = np.searchsorted(present, np.asarray(samples.labels)).astype(np.int32)
    return replace(
        samples,
        labels=checks.to_device(labels),
        blocks=arrange_by_class(labels, len(present)),
        num_classes=len(present),
        classes=None,
    )


def _with_every_class(
    present: Int[np.ndarray, " present"], clf: Classifier, samples: Samples
) -> Classifier:
    """Brings the empty classes back, with a prior of 0 and the median radius."""

    def for_every_class(values: Float[Array, " present"], if_empty: float) -> Array:
        expanded = np.full(samples.num_classes, if_empty, values.dtype)
        expanded[present] = values
        return checks.to_device(expanded)

    method = clf.method
    if has_radius_per_class(method):
        radii = radius_of(method)
        method = with_radius(method, for_every_class(radii, float(np.median(np.asarray(radii)))))
    samples = replace(
        clf.samples,
        labels=samples.labels,
        blocks=samples.blocks,
        num_classes=samples.num_classes,
        classes=samples.classes,
    )
    return replace(clf, method=method, samples=samples, prior=for_every_class(clf.prior, 0.0))
