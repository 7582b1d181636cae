import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from optlik_jax.sklearn import OptimisticClassifier

pytestmark = pytest.mark.brief_fits


@parametrize_with_checks([OptimisticClassifier()])
def test_scikit_learn_check(estimator, check):
    check(estimator)
