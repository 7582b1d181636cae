"""No loss or guarantee is measured on rows that the model has seen."""

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol

pytestmark = pytest.mark.brief_fits
POINTS, LABELS = blobs(0, 300, 4, 3, separation=1.0)
X, Y, NEW = POINTS[:150], LABELS[:150], (POINTS[150:], LABELS[150:])


def plain(x=X, y=Y, **options):
    return ol.Classifier(ol.Wasserstein(0.1), ol.Samples(x, y, **options))


def test_the_temperature_is_learned_by_default():
    default, radius_alone = ol.tune(plain()), ol.tune(plain(), learn="radius")
    assert default.classifier.temperature < 0.9
    assert default.losses[-1] < 0.95 * radius_alone.losses[-1]


def test_copies_are_held_out_together():
    twice, weighted = plain(np.tile(X, (2, 1)), np.tile(Y, 2)), plain(weights=np.full(150, 2))
    tuned = ol.tune(twice, steps=20)
    assert_allclose(tuned.losses, ol.tune(weighted, steps=20).losses, rtol=1e-4)
    assert len(tuned.classifier.samples.points) == 300
    scores = [
        ol.grid_search(clf, [0.01, 1.0], score="log_loss").scores for clf in (twice, weighted)
    ]
    assert_allclose(*scores, rtol=1e-4)


def test_a_metric_that_saw_the_labels_needs_other_rows():
    clf = ol.fit(X, Y)
    for call in ol.tune, lambda clf: ol.grid_search(clf, [0.1, 1.0]):
        with pytest.raises(ValueError, match="validation"):
            call(clf)
    assert np.isfinite(ol.tune(clf, validation=NEW, steps=2).losses).all()


def test_a_models_own_samples_cannot_evaluate_it():
    for clf in plain(), ol.fit(X, Y):
        for x, y in (X, Y), (X[::-3], Y[::-3]), (POINTS, LABELS):
            with pytest.raises(ValueError, match="among the model's own samples"):
                ol.conformal(clf, x, y)
            with pytest.raises(ValueError, match="among the model's own samples"):
                ol.tune(clf, validation=(x, y))


@pytest.mark.parametrize("num_columns", [2, 6, 10])
def test_discrete_rows_may_be_equal_by_chance(num_columns):
    rng = np.random.default_rng(num_columns)
    x = rng.integers(2, size=(900, num_columns))
    y = x[:, 0] ^ (rng.random(900) < 0.2)
    predictor = ol.conformal(plain(x[:300], y[:300]), x[300:600], y[300:600])
    assert np.asarray(predictor.predict_set(x[600:], 0.1))[np.arange(300), y[600:]].mean() > 0.85


def test_points_that_recur_with_other_labels_are_evidence():
    x, y = np.r_[X, np.tile(X[:20], (4, 1))], np.r_[Y, np.arange(80) % 3]
    clf = plain(x, y)
    logits = clf.leave_one_out_logits()
    expected = optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()
    assert_allclose(ol.tune(clf, steps=0).losses, [expected], rtol=1e-5)
