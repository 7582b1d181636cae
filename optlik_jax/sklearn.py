"""A scikit-learn estimator. It needs the extra `sklearn`."""

from optlik_jax._src.fitting.estimator import OptimisticClassifier

__all__ = ["OptimisticClassifier"]
