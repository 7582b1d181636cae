"""A scikit-learn estimator. It needs the extra `sklearn`."""

from typing import Any, Self

import jax
import numpy as np

from optlik_jax._src.core import checks
from optlik_jax._src.core.checks import ArrayLike
from optlik_jax._src.core.pytree import replace
from optlik_jax._src.data.resizing import to_standard_size, without_repeats
from optlik_jax._src.fitting.fit import fit
from optlik_jax._src.methods.base import DistanceMethod, Method
from optlik_jax._src.serving.batches import predict_batches

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise checks.missing_extra("sklearn", "scikit-learn 1.6 or later") from error

__all__ = ["OptimisticClassifier"]


class OptimisticClassifier(ClassifierMixin, BaseEstimator):
    """`optlik_jax.fit` as an estimator, for any labels, DataFrames and pipelines.

    Args:
        method: as for `fit`. The default is `Wasserstein` with a metric made for tabular data.
        random_state: seeds the minibatches. The default is fixed, so runs repeat.

    Attributes:
        classifier_: the fitted `optlik_jax.Classifier`, whose class `c` is `classes_[c]`.
        classes_: `[C]`, the sorted labels.
        radii_: `[C]`, each class's radius or bandwidth. None for `Moment`.
        temperature_: the learned temperature.
        feature_scales_: `[m]`, the metric's weight for each feature, or None if it has none. With
            the default method they apply to standardised features, so they can be compared.

    Example:
        >>> from optlik_jax.sklearn import OptimisticClassifier
        >>> x, y = [[1.0, 9], [1.2, 1], [0.9, 5], [3.0, 8], [3.3, 2], [2.9, 4]], list("aaabbb")
        >>> print(OptimisticClassifier().fit(x, y).predict([[3.1, 3]]))
        ['b']
    """

    def __init__(self, method: Method | None = None, *, random_state: Any = 0) -> None:
        self.method = method
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fits to `[N, m]` rows and `[N]` labels, with optional non-negative `[N]` weights."""
        X, y = validate_data(self, X, y, dtype=[np.float64, np.float32])
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        key = jax.random.key(check_random_state(self.random_state).randint(2**31))
        clf = fit(X, labels, self.method, weights=sample_weight, key=key)

        self.classifier_, self.classes_ = clf, classes
        self.temperature_ = float(clf.temperature)
        self.radii_ = self.feature_scales_ = None
        if isinstance(clf.method, DistanceMethod):
            self.radii_ = np.broadcast_to(np.asarray(clf.method.reach()), classes.shape).copy()
        scale = getattr(getattr(clf.method, "metric", None), "scale", None)
        if scale is not None:
            self.feature_scales_ = np.array(scale)[: X.shape[1]]
        # Folds of similar sizes then share one program, and weights round exactly as copies do.
        self._padded = replace(clf, samples=to_standard_size(without_repeats(clf.samples)))
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The `[Q, C]` posterior, in the order of `classes_`."""
        check_is_fitted(self, "classifier_")
        X = validate_data(self, X, reset=False, dtype=[np.float64, np.float32])
        probabilities = predict_batches(self._padded, X).astype(np.float64)
        if np.isnan(probabilities).any():
            row = np.isnan(probabilities).any(1).argmax()
            raise ValueError(f"Row {row} of X has no posterior. Is it too large for float32?")
        return probabilities / probabilities.sum(1, keepdims=True)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The `[Q]` most probable labels."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
