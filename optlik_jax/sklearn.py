"""A scikit-learn estimator. It needs scikit-learn."""

import copy
from typing import Any, Self

import jax
import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import SAVED_CLASSES, replace
from optlik_jax._src.data import frames, training_table
from optlik_jax._src.data import labels as labelling
from optlik_jax._src.data.labels import Classes
from optlik_jax._src.data.resizing import without_repeats
from optlik_jax._src.data.samples import checked_weights
from optlik_jax._src.fitting.fit import fit
from optlik_jax._src.inference.classifier import (
    Classifier,
    as_classifier,
    check_classifier,
    require_posteriors,
    same_kind_as,
)
from optlik_jax._src.methods.base import Method
from optlik_jax._src.serving.batches import predict_batches
from optlik_jax._src.storage import nodes

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import check_random_state, column_or_1d
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise checks.missing_extra("sklearn", "scikit-learn>=1.6") from error

__all__ = ["OptimisticClassifier"]


class OptimisticClassifier(ClassifierMixin, BaseEstimator):
    """`optlik_jax.fit` as a scikit-learn estimator, for pipelines and cross-validation.

    It takes missing values in any column.

    Args:
        method: as for `fit`. The default is `Wasserstein` with a learned metric.
        random_state: seeds the minibatches. The default is fixed, so runs repeat.
        categorical: the names or positions of columns whose numbers are codes.
        class_weight: `"balanced"`, or a dict from labels to factors on their rows' weights. Weights
            are normalised within each class, so this acts through the loss and the learned prior.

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

    saved_as = nodes.ESTIMATOR

    def __init__(
        self,
        method: Method | None = None,
        *,
        random_state: Any = 0,
        categorical: Any = None,
        class_weight: Any = None,
    ) -> None:
        self.method = method
        self.random_state = random_state
        self.categorical = categorical
        self.class_weight = class_weight

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fits to `N` rows and labels. Rows of one group are held out together while it learns."""
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        table = self._validated(X, reset=True)
        training_table.require_rows(table, "X")
        if not frames.is_sparse(y) and np.asarray(y).shape[1:] in ((), (1,)):
            labelling.require_complete(y, "y")
        y = column_or_1d(y, warn=True)
        check_consistent_length(table, y)
        check_classification_targets(labelling.read(y, "y") if y.dtype == object else y)
        labels, names = labelling.numbered(y, "y", always_named=True)
        assert names is not None
        classes = names.array()
        weights = self._weights(classes, labels, sample_weight)
        if len(present := classes[np.bincount(labels, weights) > 0]) == 1:
            only = labelling.shown(present[0])
            raise ValueError(f"y holds only one class, {only}. fit needs at least two.")
        key = jax.random.key(check_random_state(self.random_state).randint(2**31))
        options = {"categorical": self.categorical, "groups": groups, "allow_missing": True}
        return self._adopt(
            fit(table, labels, self.method, weights=weights, key=key, **options), classes
        )

    def predict_proba(self, X: Any) -> np.ndarray:
        """The `[Q, C]` posterior, in the order of `classes_`."""
        check_is_fitted(self, "classifier_")
        table = self._validated(X, reset=False)
        probabilities = predict_batches(self._merged, table).astype(np.float64)
        require_posteriors(~np.isnan(probabilities).any(1), "X")
        return probabilities / probabilities.sum(1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """The `[Q]` most probable labels."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def _validated(self, X: Any, reset: bool) -> Any:
        """Frames stay as they are, so that their columns keep their kinds."""
        X = frames.dense(X, "X")
        if frames.is_frame(X):
            # Read from a file again, a name may have gained or lost a byte-order mark.
            known = () if reset else getattr(self, "feature_names_in_", ())
            if list(map(frames.clean_name, known)) != frames.names_of(X):
                validate_data(self, X, reset=reset, skip_check_array=True)
            return X
        if getattr(X, "dtype", None) == jax.numpy.bfloat16:  # scikit-learn does not know it.
            X = np.asarray(X, np.float32)
        if has_objects := frames.holds_objects(X):
            X = X if isinstance(X, np.ndarray) else np.array(X, object)
        finite = False if has_objects else "allow-nan"
        return validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=finite)

    def _weights(
        self, classes: np.ndarray, labels: np.ndarray, given: ArrayLike | None
    ) -> np.ndarray:
        weights = np.ones(len(labels)) if given is None else np.asarray(given, np.float64)
        checked_weights(weights, len(labels), np.float32)
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(labels, weights)[labels]
            return weights / np.where(totals > 0, totals, 1)
        factors = compute_class_weight(self.class_weight, classes=classes, y=classes[labels])
        checks.require(factors >= 0, factors, "class_weight", ">= 0")
        return weights * factors[labels]

    def _adopt(self, clf: Classifier, classes: np.ndarray) -> Self:
        self.classifier_, self.classes_ = clf, classes
        self.temperature_ = float(clf.temperature)
        radii, metric = clf.method.get_radius(), clf.method.learnable_metric()
        self.radii_ = None if radii is None else np.broadcast_to(radii, classes.shape).copy()
        self.feature_scales_ = None if metric is None else metric.feature_scales()
        self._named = replace(clf, samples=replace(clf.samples, classes=Classes.of(classes)))
        # Weights then round exactly as copies do.
        self._merged = replace(clf, samples=without_repeats(clf.samples))
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        derived = "_merged", "_named"
        return {
            name: value for name, value in super().__getstate__().items() if name not in derived
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release had fewer parameters, and kept a second copy of the samples.
        state = {"categorical": None, "class_weight": None} | copy.copy(state)
        state.pop("_padded", None)
        super().__setstate__(state)
        if "classifier_" in state:
            self._adopt(self.classifier_, self.classes_)

    def saved_fields(self) -> dict[str, Any]:
        """What `optlik_jax.save` keeps. A generator given as `random_state` is not kept."""
        check_is_fitted(self, "classifier_")
        parameters = self.get_params(deep=False)
        if isinstance(self.random_state, np.random.RandomState):
            parameters["random_state"] = None
        names = getattr(self, "feature_names_in_", None)
        return {
            "classifier": self.classifier_,
            "parameters": {name: _plain(value) for name, value in parameters.items()},
            "classes": self._named.samples.classes,
            "names": _plain(names),
            "num_columns": self.n_features_in_,
        }

    @classmethod
    def from_saved(cls, fields: dict[str, Any]) -> Self:
        """The inverse of `saved_fields`."""
        clf, estimator = fields["classifier"], cls(**fields["parameters"])
        check_classifier(clf)
        count, names = checks.as_count(fields["num_columns"], "num_columns"), fields["names"]
        classes = fields["classes"].array()
        names_fit = names is None or len(names) == count
        if classes.shape != (clf.samples.num_classes,) or not names_fit:
            raise ValueError("The labels or the names do not fit the classifier.")
        estimator.n_features_in_ = count
        if names is not None:
            estimator.feature_names_in_ = np.array(names, object)
        return estimator._adopt(clf, classes)


@as_classifier.register
def _with_labels(estimator: OptimisticClassifier) -> Classifier:
    check_is_fitted(estimator, "classifier_")
    return estimator._named


@same_kind_as.register
def _as_estimator(estimator: OptimisticClassifier, clf: Classifier) -> OptimisticClassifier:
    numbered = replace(clf, samples=replace(clf.samples, classes=None))
    return copy.copy(estimator)._adopt(numbered, clf.classes)


def _plain(value: Any) -> Any:
    """NumPy's and pandas' containers and scalars as Python's, which a file's header holds."""
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    is_sequence = isinstance(value, list | tuple | set | range)
    return [_plain(item) for item in value] if is_sequence else value


SAVED_CLASSES[OptimisticClassifier.saved_as] = OptimisticClassifier
