"""An estimator that gains or loses rows still keeps scikit-learn's rules, and its class weights."""

import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import FIXTURES, blobs
from sklearn.metrics import get_scorer

import optlik_jax as ol
from optlik_jax.sklearn import OptimisticClassifier

pytestmark = pytest.mark.brief_fits
X, CODES = blobs(0, 120, 2, 3, separation=4)
Y = np.array(["b", "c", "a"])[CODES]
# 12 rows of the second class among 92.
UNEVEN = np.r_[np.flatnonzero(CODES != 1), np.flatnonzero(CODES == 1)[:12]]
IS_RARE = CODES[UNEVEN] == 1


def class_weights(model):
    samples = model.classifier_.samples
    return np.bincount(samples.labels, samples.weights)


def test_a_new_label_takes_its_sorted_place():
    old = OptimisticClassifier().fit(X[Y != "a"], Y[Y != "a"])
    grown = ol.add_samples(old, X[Y == "a"], Y[Y == "a"])
    assert grown.classes_.tolist() == ["a", "b", "c"]
    assert_array_equal(grown.radii_[1:], old.radii_)
    unsorted = ol.add_samples(old.classifier_, X[Y == "a"], CODES[Y == "a"])
    assert_allclose(grown.predict_proba(X), unsorted.predict_proba(X)[:, [2, 0, 1]], atol=1e-4)
    assert get_scorer("neg_log_loss")(grown, X, Y) > -0.2


@pytest.mark.filterwarnings("ignore:.*unpickle estimator")
@pytest.mark.parametrize("name", ["unsorted.npz", "unsorted.pkl"])
def test_an_estimator_that_b600eeb_left_unsorted_opens_sorted(name):
    path = FIXTURES / "edited" / name
    model = ol.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    expected = np.load(FIXTURES / "edited" / "expected.npz")
    assert expected["classes"].tolist() == ["b", "c", "a"]
    assert model.classes_.tolist() == ["a", "b", "c"]
    probabilities = expected["probabilities"][:, [2, 0, 1]]
    assert_allclose(model.predict_proba(expected["x"]), probabilities, atol=1e-4)
    # It was balanced, so an added row weighs as much as the others of its class.
    samples = ol.add_samples(model, expected["x"][0], "b").classifier_.samples
    assert_allclose(np.asarray(samples.weights)[np.asarray(samples.labels) == 1], 1 / 41, 1e-5)


def test_balanced_classes_stay_balanced():
    model = OptimisticClassifier(class_weight="balanced").fit(X[UNEVEN], IS_RARE)
    beside = X[UNEVEN][IS_RARE].mean(0, keepdims=True)
    grown = ol.add_samples(model, beside + 0.3, [False])
    assert_allclose(grown.classifier_.samples.weights[-1], 1 / 81, rtol=1e-5)
    assert grown.predict_proba(beside)[0, 1] > 0.9
    for edited in grown, ol.remove_samples(model, np.arange(40)):
        assert_allclose(class_weights(edited), 1, rtol=1e-5)
        assert_allclose(edited.classifier_.prior, model.classifier_.prior, rtol=1e-5)

    for row in range(3):
        grown = ol.add_samples(grown, X[row] + 40, 5)
    assert_allclose(grown.classifier_.samples.weights[-3:], 1 / 3, rtol=1e-5)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 2.0, 1: 5.0}, None])
def test_added_weights_are_on_the_scale_of_the_sample_weights(class_weight):
    model = OptimisticClassifier(class_weight=class_weight)
    model.fit(X[UNEVEN], 1 * IS_RARE, sample_weight=np.full(92, 10.0))
    ol.save(file := io.BytesIO(), model)
    for copy in ol.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model)):
        weights = ol.add_samples(copy, X[:2], [0, 1], weights=[10, 30]).classifier_.samples.weights
        assert_allclose(weights[-2:], [weights[0], 3 * weights[91]], rtol=1e-5)
