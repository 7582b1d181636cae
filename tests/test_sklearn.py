import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from oracles import blobs
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import optlik_jax as ol
from optlik_jax.sklearn import OptimisticClassifier

pytestmark = pytest.mark.brief_fits
X, LABELS = blobs(1, 103, 3, 2, separation=0)
X[:, :2] += 2.5 * LABELS[:, None]
FRAME, NAMES = pd.DataFrame(X, columns=["a", "b", "noise"]), np.array(["no", "yes"])[LABELS]


def test_frames_labels_and_what_was_learned():
    model = OptimisticClassifier().fit(FRAME[:70], NAMES[:70])
    assert model.score(FRAME[70:], NAMES[70:]) > 0.85
    assert (model.radii_.shape, model.feature_scales_.shape) == ((2,), (3,))
    assert model.feature_scales_[2] < model.feature_scales_.max()
    assert model.temperature_ > 0
    for copy in (pickle.loads(pickle.dumps(model)), clone(model).fit(FRAME[:70], NAMES[:70])):
        assert_array_equal(copy.predict_proba(FRAME), model.predict_proba(FRAME))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(FRAME[["b", "a", "noise"]])


def test_it_holds_one_model():
    model = OptimisticClassifier().fit(X[:80], NAMES[:80])
    model.predict(X[80:])
    held = [name for name, value in vars(model).items() if isinstance(value, ol.Classifier)]
    assert held == ["classifier_"]


@pytest.mark.cpu
def test_other_fold_sizes_compile_nothing(compilations):
    pipeline = make_pipeline(StandardScaler(), OptimisticClassifier())
    pipeline.fit(X[:80], NAMES[:80]).predict(X[80:])
    compilations.clear()
    assert cross_val_score(pipeline, X, NAMES, cv=4).mean() > 0.85
    assert not compilations


def test_a_search_over_methods():
    grid = {"method": [ol.Moment(), ol.Kernel(1.0)]}
    search = GridSearchCV(OptimisticClassifier(), grid, cv=2, error_score="raise").fit(X, NAMES)
    assert search.cv_results_["mean_test_score"].min() > 0.85


def test_a_row_gets_the_same_digits_alone_as_in_a_batch():
    x = np.random.default_rng(0).uniform(0, 3, size=(20, 3))
    model = OptimisticClassifier(random_state=0).fit(x, x[:, 0].astype(int))
    alone = np.concatenate([model.predict_proba(row[None]) for row in x])
    np.testing.assert_array_equal(alone, model.predict_proba(x))
