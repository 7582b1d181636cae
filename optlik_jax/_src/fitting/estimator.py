"""`fit` as a scikit-learn estimator. Nothing imports this module unless it is asked for."""

import copy
import weakref
from collections.abc import Mapping
from typing import Any, Literal, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from jaxtyping import Float, Int, Shaped

from optlik_jax._src.arguments import checks
from optlik_jax._src.core.numerics import safe_divisor
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.core.saveable import Fields
from optlik_jax._src.core.sizes import pad_rows
from optlik_jax._src.core.types import ArrayLike, Labels, Rows
from optlik_jax._src.data.resizing import without_repeats
from optlik_jax._src.data.samples import Samples, class_weights
from optlik_jax._src.data.validation import checked_weights
from optlik_jax._src.fitting.fit import fit
from optlik_jax._src.fitting.reading import require_two_classes
from optlik_jax._src.inference.classifier import Classifier, classify, require_posteriors
from optlik_jax._src.inference.models import Estimator, check_classifier
from optlik_jax._src.inference.questions import PROBABILITIES
from optlik_jax._src.methods.base import Method
from optlik_jax._src.methods.parameters import chosen_metric, columns_of, has_radius, radius_of
from optlik_jax._src.metrics.base import ScaledMetric
from optlik_jax._src.runtime.batches import MIN_BATCHED_ROWS
from optlik_jax._src.runtime.inputs import read_queries
from optlik_jax._src.tables import cells, containers, frames, naming, training_table
from optlik_jax._src.tables import labels as labelling
from optlik_jax._src.tables.classes import Classes, number_classes
from optlik_jax._src.tables.containers import Frame
from optlik_jax._src.tables.misreading import with_hints
from optlik_jax._src.tables.training_table import ColumnChoice
from optlik_jax._src.trust.editing import with_classes_in_order, with_classes_scaled

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.metrics import accuracy_score
    from sklearn.utils import Tags, check_random_state, column_or_1d
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise checks.missing_extra("sklearn", "scikit-learn>=1.6") from error

ClassWeight: TypeAlias = Literal["balanced"] | Mapping[Any, float] | None

# What the pickles of earlier releases hold beside the classifier, from which it all follows.
_DERIVED_ATTRIBUTES = ("_padded", "radii_", "temperature_", "feature_scales_")
_MERGED: weakref.WeakKeyDictionary[Samples, Samples] = weakref.WeakKeyDictionary()


class OptimisticClassifier(ClassifierMixin, BaseEstimator, Estimator):
    """`optlik_jax.fit` as a scikit-learn estimator, for pipelines and cross-validation.

    It takes missing values in any column.

    Args:
        method: as for `fit`. The default is `Wasserstein` with a learned metric.
        random_state: seeds the minibatches. The default is fixed, so runs repeat.
        categorical: the names or positions of columns whose numbers are codes.
        class_weight: `"balanced"`, or a dict from labels to factors on their rows' weights. Weights
            are normalised within each class, so this acts through the loss and the learned prior.
            It also applies to rows that are added later, and `"balanced"` stays balanced.

    Attributes:
        classifier_: the fitted `optlik_jax.Classifier`, whose class `c` is `classes_[c]`.
        classes_: `[C]`, the sorted labels.
        radii_: `[C]`, each class's radius or bandwidth. None for `Moment`.
        temperature_: the learned temperature.
        feature_scales_: `[m]`, the metric's weight for each column, or None if it has none. With
            the default method they apply to standardised columns, so they can be compared.

    Example:
        >>> from optlik_jax.sklearn import OptimisticClassifier
        >>> x, y = [[1.0, 9], [1.2, 1], [0.9, 5], [3.0, 8], [3.3, 2], [2.9, 4]], list("aaabbb")
        >>> print(OptimisticClassifier().fit(x, y).predict([[3.1, 3]]))
        ['b']
    """

    # Pickles name the class by its public module.
    __module__ = "optlik_jax.sklearn"

    def __init__(
        self,
        method: Method | None = None,
        *,
        random_state: int | np.random.RandomState | None = 0,
        categorical: ColumnChoice | None = None,
        class_weight: ClassWeight = None,
    ) -> None:
        self.method = method
        self.random_state = random_state
        self.categorical = categorical
        self.class_weight = class_weight

    def fit(
        self,
        X: Rows,
        y: Labels,
        sample_weight: ArrayLike | None = None,
        groups: Labels | None = None,
    ) -> Self:
        """Fits to rows and their labels. Rows of one group are held out together."""
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        table = self._validated(X, reset=True)
        training_table.require_rows(table, "X")
        labels, classes = _read_target(table, y)
        weights = _read_weights(sample_weight, len(labels))
        factors = _factors_for(self.class_weight, classes, labels, weights)
        weights = weights * factors[labels]
        require_two_classes(classes[np.bincount(labels, weights) > 0])

        self.classifier_ = fit(
            table,
            labels,
            self.method,
            weights=weights,
            key=jax.random.key(check_random_state(self.random_state).randint(2**31)),
            categorical=self.categorical,
            groups=None if groups is None else cells.as_vector(groups, "groups"),  # By position.
            allow_missing=True,
        )
        self.classes_ = classes
        self._class_weights = factors
        return self

    def predict_proba(self, X: Rows) -> Float[np.ndarray, "queries classes"]:
        """Returns the posterior, with its columns in the order of `classes_`."""
        self.__require_fitted__()
        clf = self.classifier_
        rows = read_queries(clf.method, clf.samples, self._validated(X, reset=False), "X")
        # scikit-learn expects a row to get the same last digit alone as among others, but a product
        # with one row rounds differently.
        padded = pad_rows(rows, MIN_BATCHED_ROWS) if 0 < len(rows) < MIN_BATCHED_ROWS else rows
        results = classify(PROBABILITIES, replace(clf, samples=_merged(clf.samples)), padded)
        probabilities = np.asarray(results, np.float64)[: len(rows)]
        require_posteriors(~np.isnan(probabilities).any(1), "X")
        return probabilities / probabilities.sum(1, keepdims=True)

    def predict(self, X: Rows) -> Shaped[np.ndarray, " queries"]:
        """Returns the most probable labels."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def score(self, X: Rows, y: Labels, sample_weight: ArrayLike | None = None) -> float:
        """Returns the share of the rows whose label it predicts."""
        self.__require_fitted__()
        # scikit-learn's own comparison refuses dates, and misreads the members of an enum.
        y = _as_column(y)
        answers = Classes.of(self.classes_).extended(y, "y").numbers_of(y, "y")
        best = self.predict_proba(X).argmax(1)
        return accuracy_score(answers, best, sample_weight=checks.from_torch(sample_weight))

    @property
    def radii_(self) -> Float[np.ndarray, " classes"] | None:
        method = self.classifier_.method
        if not has_radius(method):
            return None
        return np.broadcast_to(radius_of(method), self.classes_.shape).copy()

    @property
    def temperature_(self) -> float:
        return float(self.classifier_.temperature)

    @property
    def feature_scales_(self) -> Float[np.ndarray, "*features"] | None:
        metric = chosen_metric(self.classifier_.method)
        if not isinstance(metric, ScaledMetric) or metric.scale is None:
            return None
        # A table's learned directions have scales too, after those of its columns.
        columns = columns_of(self.classifier_.method)
        return np.array(metric.scale) if columns is None else np.array(metric.scale)[: len(columns)]

    def _validated(self, X: Rows, reset: bool) -> Rows:
        """Applies scikit-learn's checks. Frames stay frames, so that columns keep their kinds."""
        table = containers.unpacked(X, "X")
        if containers.is_frame(table):
            self._note_or_check_names(table, reset)
            return cast(Rows, table)
        if getattr(table, "dtype", None) == jnp.bfloat16:  # scikit-learn does not know it.
            table = np.asarray(table, np.float32)
        if containers.holds_objects(table):
            table = containers.as_object_array(table)
            return validate_data(self, table, reset=reset, dtype=None, ensure_all_finite=False)
        return validate_data(self, table, reset=reset, dtype=None, ensure_all_finite="allow-nan")

    def _note_or_check_names(self, frame: Frame, reset: bool) -> None:
        """scikit-learn would count an index as a feature, and a byte-order mark as a new name."""
        known = [] if reset else list(map(naming.cleaned, getattr(self, "feature_names_in_", ())))
        names = frames.names_of(frame, "X", keep=known)
        if names == known:
            return
        if not isinstance(frame, Mapping):
            is_kept = np.isin(frames.all_names_of(frame), names)
            features = nw.from_native(frame, eager_only=True)[:, np.flatnonzero(is_kept).tolist()]
            with with_hints(frame):
                validate_data(self, features.to_native(), reset=reset, skip_check_array=True)
        elif reset:  # It does not know dicts, whose names the classifier checks.
            self.feature_names_in_ = np.array(names, object)
            self.n_features_in_ = len(names)

    def _hold(
        self, clf: Classifier, classes: np.ndarray, factors: Float[np.ndarray, " classes"]
    ) -> None:
        """Takes a classifier with its classes sorted by label, as scikit-learn's scorers assume."""
        order = np.argsort(classes)
        is_sorted = np.array_equal(order, np.arange(len(order)))
        self.classifier_ = clf if is_sorted else with_classes_in_order(clf, order)
        self.classes_ = classes[order]
        self._class_weights = factors[order]

    def _estimated_class_weights(self) -> Float[np.ndarray, " classes"]:
        """Stands in for what earlier releases did not save."""
        if not _is_balanced(self.class_weight):
            return _listed_factors(self.class_weight, self.classes_)
        # Unless there were sample weights, all the fitted rows of a class have its factor.
        samples = self.classifier_.samples
        used = np.flatnonzero(np.asarray(samples.weights))
        present, first_rows = np.unique(np.asarray(samples.labels)[used], return_index=True)
        factors = np.ones(samples.num_classes)
        factors[present] = np.asarray(samples.weights)[used[first_rows]]
        return factors

    def __require_fitted__(self) -> None:
        check_is_fitted(self, "classifier_")

    def __class_weights__(
        self, classes: Shaped[np.ndarray, " classes"]
    ) -> Float[np.ndarray, " classes"]:
        new_classes = classes[len(self.classes_) :]
        return np.r_[self._class_weights, _listed_factors(self.class_weight, new_classes)]

    def __edited__(self, clf: Classifier) -> Self:
        classes = clf.classes
        factors = self.__class_weights__(classes)
        clf = replace(clf, samples=replace(clf.samples, classes=None))
        if _is_balanced(self.class_weight):  # Each class's weight is 1 again, as after `fit`.
            changes = 1 / safe_divisor(class_weights(clf.samples))
            clf = with_classes_scaled(clf, changes)
            factors = factors * changes
        estimator = copy.copy(self)
        estimator._hold(clf, classes, factors)
        return estimator

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.input_tags.string = True
        return tags

    def __setstate__(self, state: Fields) -> None:
        state = {name: value for name, value in state.items() if name not in _DERIVED_ATTRIBUTES}
        # The first release had fewer parameters.
        super().__setstate__({"categorical": None, "class_weight": None} | state)
        if "classifier_" in state and "_class_weights" not in state:
            self._hold(self.classifier_, self.classes_, self._estimated_class_weights())

    def __saved_fields__(self) -> Fields:
        parameters = self.get_params(deep=False)
        if isinstance(self.random_state, np.random.RandomState):  # A file holds no generator.
            parameters["random_state"] = None
        return {
            "classifier": self.classifier_,
            "parameters": _as_builtins(parameters),
            "classes": Classes.of(self.classes_),
            "class_weights": self._class_weights.tolist(),
            "names": _as_builtins(getattr(self, "feature_names_in_", None)),
            "num_columns": self.n_features_in_,
        }

    @classmethod
    def __from_file__(cls, fields: Fields) -> Self:
        check_classifier(fields["classifier"])
        estimator = cls(**fields["parameters"])
        estimator.classifier_ = fields["classifier"]
        estimator.classes_ = fields["classes"].array()
        estimator.n_features_in_ = checks.as_count(fields["num_columns"], "num_columns")
        names = fields["names"]
        if names is not None:
            estimator.feature_names_in_ = np.array(names, object)

        labels_fit = estimator.classes_.shape == (estimator.classifier_.samples.num_classes,)
        names_fit = names is None or len(names) == estimator.n_features_in_
        if not (labels_fit and names_fit):
            raise ValueError("The labels or the names do not fit the classifier.")

        if fields["class_weights"] is None:
            factors = estimator._estimated_class_weights()
        else:
            factors = np.array(fields["class_weights"], float).reshape(estimator.classes_.shape)
        estimator._hold(estimator.classifier_, estimator.classes_, factors)
        return estimator


def _merged(samples: Samples) -> Samples:
    """Merges equal rows. `check_estimator` wants a weight of 2 to equal a repeat to 7 digits."""
    if samples not in _MERGED:
        _MERGED[samples] = without_repeats(samples)
    return _MERGED[samples]


def _read_target(
    table: Rows, y: Labels
) -> tuple[Int[np.ndarray, " rows"], Shaped[np.ndarray, " classes"]]:
    """Returns each row's class number, and the sorted labels."""
    column = _as_column(y)
    check_consistent_length(
        next(iter(table.values())) if isinstance(table, Mapping) else table, column
    )
    if column.dtype.kind in "fc":  # scikit-learn expects its own words for a regression's target.
        check_classification_targets(column)
    numbers, classes = number_classes(labelling.read(column, "y"), "y")
    return numbers, classes.array()


def _as_column(y: Labels) -> Shaped[np.ndarray, " rows"]:
    """Applies our checks, which name the row, and then scikit-learn's."""
    labels = labelling.as_array(y, "y")
    if labels.ndim in (1, 2):
        labelling.require_complete(y, "y")
    return column_or_1d(labels, warn=True)


def _read_weights(sample_weight: ArrayLike | None, num_rows: int) -> Float[np.ndarray, " rows"]:
    if sample_weight is None:
        return np.ones(num_rows)
    weights = np.asarray(checks.from_torch(sample_weight), float)
    checked_weights(weights, num_rows, np.float32)
    return weights


def _is_balanced(class_weight: ClassWeight) -> bool:
    return isinstance(class_weight, str) and class_weight == "balanced"


def _factors_for(
    class_weight: ClassWeight,
    classes: Shaped[np.ndarray, " classes"],
    labels: Int[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, " classes"]:
    """Returns what multiplies the weights of each class's rows."""
    if _is_balanced(class_weight):
        return 1 / safe_divisor(np.bincount(labels, weights))
    factors = compute_class_weight(class_weight, classes=classes, y=classes[labels])
    checks.require(factors >= 0, factors, "class_weight", ">= 0")
    return factors


def _listed_factors(
    class_weight: ClassWeight, classes: Shaped[np.ndarray, " classes"]
) -> Float[np.ndarray, " classes"]:
    """Looks labels up in a dict of factors. Any that it does not list gets 1."""
    listed = class_weight if isinstance(class_weight, Mapping) else {}
    return np.array([listed.get(label, 1) for label in classes], float)


def _as_builtins(value: object) -> object:
    """Converts NumPy's and pandas' containers and scalars to Python's, which a header holds."""
    if isinstance(value, dict):
        return {_as_builtins(key): _as_builtins(item) for key, item in value.items()}
    if isinstance(value, str):  # It may be a member of an enum.
        return str.__str__(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | set | range):
        return [_as_builtins(item) for item in value]
    return value
