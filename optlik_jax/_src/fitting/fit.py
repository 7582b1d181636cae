"""A tuned classifier from a raw table, with nothing to choose."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from optlik_jax._src.core import checks
from optlik_jax._src.core.blocks import arrange
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.numerics import with_usual_promotion
from optlik_jax._src.core.progress import progress_bar
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data import frames, training_table
from optlik_jax._src.data import labels as labelling
from optlik_jax._src.data.queries import require_offsets_fit
from optlik_jax._src.data.resizing import equal_rows
from optlik_jax._src.data.samples import Samples, build, host_points, labels_of
from optlik_jax._src.fitting import vector_recipe, vectors
from optlik_jax._src.fitting.recipe import Recipe
from optlik_jax._src.inference.classifier import Classifier
from optlik_jax._src.methods.base import Method, check_method
from optlik_jax._src.tuning.tune import numpy_generator

# So few columns of probabilities cost little, even if most are empty.
_FEW_COLUMNS = 16


def fit(
    x: Any,
    y: ArrayLike,
    method: Method | None = None,
    *,
    weights: ArrayLike | None = None,
    key: Array | None = None,
    progress: bool | None = None,
    categorical: Any = None,
    groups: ArrayLike | None = None,
    allow_missing: bool | None = None,
) -> Classifier:
    """Fits a classifier to a raw table or to embeddings, with no preprocessing and no settings.

    It learns a metric, the radii, the temperature and the prior from the log loss of rows that it
    holds out. The data decides which kind of metric it learns.

    Args:
        x: a pandas or Polars DataFrame of numbers, text, categories, dates and vectors. Or `[N, m]`
            or `[N]` numbers in any units, dense or sparse, with NaN for missing values.
        y: `[N]` labels of at least two classes. The model keeps them, sorted, as `classes`. Whole
            numbers from 0 up are taken as column numbers, so there are `max(y) + 1` columns.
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
    samples, takes_gaps = read_samples(x, y, method, weights, categorical, allow_missing)
    groups, rng = _group_numbers(groups, len(samples.points)), numpy_generator(key)
    present = _classes_with_rows(samples)
    own, method = _only_classes(present, samples, method)
    with progress_bar(progress, None, "fitting", "step") as bar:
        if method is None and vectors.are_embeddings(own):
            clf = vector_recipe.learn(own, groups, rng, bar)
            if takes_gaps:
                schema = training_table.with_fills(samples.schema, host_points(samples), False)
                samples = replace(samples, schema=schema)
        else:
            clf = with_usual_promotion(Recipe().learn)(own, method, groups, takes_gaps, rng, bar)
    return _with_every_class(present, clf, samples)


def _classes_with_rows(samples: Samples) -> np.ndarray:
    present = np.unique(np.asarray(samples.labels))
    if samples.num_classes > max(2 * len(present), _FEW_COLUMNS):
        warnings.warn(
            f"y holds {len(present)} distinct whole numbers up to {present[-1]}, so there are "
            f"{samples.num_classes:,} classes, and most are empty. For {len(present)} columns, "
            "pass the labels as text, as with y.astype(str), or use OptimisticClassifier.",
            stacklevel=3,
        )
    return present


def _only_classes(present: np.ndarray, samples: Samples, method: Method | None) -> Any:
    """The samples and the method without the empty classes, which then cost nothing."""
    labels = np.searchsorted(present, np.asarray(samples.labels)).astype(np.int32)
    changed = {"labels": checks.to_device(labels), "blocks": arrange(labels, len(present))}
    if method is not None and np.ndim(radius := method.get_radius()):
        method = method.with_radius(checks.to_device(np.asarray(radius)[present]))
    return replace(samples, **changed, num_classes=len(present), classes=None), method


def _with_every_class(present: np.ndarray, clf: Classifier, samples: Samples) -> Classifier:
    """An empty class gets a prior of 0, and the median radius."""

    def spread(values: Array, filler: Any) -> Array:
        every = np.full(samples.num_classes, filler, values.dtype)
        every[present] = values
        return checks.to_device(every)

    method = clf.method
    if np.ndim(radius := method.get_radius()):
        method = method.with_radius(spread(radius, np.median(np.asarray(radius))))
    return replace(clf, method=method, samples=samples, prior=spread(clf.prior, 0))


def read_samples(
    x: Any,
    y: ArrayLike,
    method: Method | None = None,
    weights: ArrayLike | None = None,
    categorical: Any = None,
    allow_missing: bool | None = None,
) -> tuple[Samples, bool]:
    """The checked samples with their schema, and whether the model takes gaps."""
    if y is None:
        raise ValueError("y is None. Pass a label for each row of x.")
    if allow_missing not in (None, True, False):
        raise TypeError(f"allow_missing must be True, False or None, got {allow_missing!r}.")
    if method is not None:
        checks.require_instance(method, "method", Method, "ol.Wasserstein(0.1)")
    values, schema = training_table.read(x, categorical)
    y, classes = labelling.numbered(y, "y")
    values = np.asarray(values)
    if values.size:
        training_table.require_finite(values, schema)
    with_gaps = (
        np.isnan(values).reshape(*values.shape[:1], -1).any(-1)
        if values.size
        else np.zeros(0, bool)
    )
    if allow_missing is False and with_gaps.any():
        raise ValueError(
            f"Row {with_gaps.argmax()} of x has a missing value, but allow_missing is False."
        )
    categories = [] if schema is None else [c for c in schema.columns if c.kind == "category"]
    has_text = schema is not None and any(column.holds_text for column in schema.columns)
    takes_gaps = bool(with_gaps.any() or has_text) if allow_missing is None else allow_missing
    if method is not None and takes_gaps and values.size and not method.takes_gaps():
        schema = training_table.with_fills(schema, values, method.discrete)
        values = schema.filled(values.reshape(len(values), -1)).reshape(values.shape)
    samples = replace(build(values, y, weights, None, gaps=True), schema=schema, classes=classes)

    used = np.asarray(samples.weights) > 0
    labels = np.asarray(samples.labels)[used]
    if np.ptp(labels) == 0:
        only = labelling.shown(labels_of(samples)[labels[0]])
        raise ValueError(f"y holds only one class, {only}. fit needs at least two.")
    if method is not None:
        check_method(method, samples)
        _warn_if_unsuited(method, samples, [c.name for c in categories if len(c.levels) > 2])
    return samples, takes_gaps


def _warn_if_unsuited(method: Method, samples: Samples, categories: list[str | None]) -> None:
    metric, name = method.ground_metric(), type(method).__name__
    if method.has_domain():
        require_offsets_fit(samples)
    if (
        categories
        and not method.takes_gaps()
        and not (metric is not None and metric.tests_equality)
    ):
        warnings.warn(
            f"This {name} reads the levels of {categories} as numbers in an arbitrary order. Leave "
            "method at its default, use the Hamming metric, or pass one-hot columns.",
            stacklevel=4,
        )
    if method.discrete:
        points = host_points(samples).reshape(len(samples.points), -1)[
            np.asarray(samples.weights) > 0
        ]
        if len(equal_rows(points, np.zeros(len(points)))[0]) == len(points):
            warnings.warn(
                f"No sample repeats, and {name} only asks whether points are equal, so it can "
                "learn nothing from this data. Use Wasserstein for continuous features.",
                stacklevel=4,
            )


def _group_numbers(groups: ArrayLike | None, num_rows: int) -> np.ndarray | None:
    if groups is None:
        return None
    values = frames.as_column(groups, "groups")
    if len(values) != num_rows:
        raise ValueError(
            f"groups must have shape ({num_rows},), one for each row, got {values.shape}."
        )
    labelling.require_complete(values, "groups")
    names, numbers = np.unique(
        values.astype(str) if values.dtype == object else values, return_inverse=True
    )
    if len(names) < 2:
        raise ValueError(
            "groups holds only one group, so nothing could be held out. Give two or more."
        )
    return numbers
