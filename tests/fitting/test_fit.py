"""Most data sets here have one shape, so that they share one compilation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs

import optlik_jax as ol

X, Y = blobs(3, 420, 4, 2, separation=1.0)
X = X.astype(np.float64)
TRAIN, TEST = slice(120), slice(120, None)


def held_out(x, y=Y, **options):
    return np.asarray(ol.fit(x[TRAIN], y[TRAIN], **options).predict_proba(x[TEST]))


def log_loss(probabilities, y=Y):
    return -np.log(probabilities[np.arange(300), y[TEST]]).mean()


@pytest.fixture(scope="module")
def plain():
    return held_out(X)


def test_it_comes_near_the_bayes_rule(plain):
    means = np.stack([X[c == Y].mean(0) for c in (0, 1)])
    bayes = np.asarray(jax.nn.softmax(-np.square(X[TEST, None] - means).sum(-1) / 2))
    assert log_loss(plain) < log_loss(bayes) + 0.06


def test_units_and_timestamps_do_not_matter(plain):
    assert_allclose(held_out(X * [1e-9, 1, 1e9, 60] + [0, 5, 0, 1.7e9]), plain, atol=0.01)


def test_skewed_constant_and_noise_columns():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=420)
    x, y = np.c_[np.exp(5 * signal), np.full(420, 0.1), 1e4 * rng.normal(size=(420, 2))], signal > 0
    assert np.mean(held_out(x, y).argmax(1) == y[TEST]) > 0.93


def test_fine_structure_among_noise_columns():
    x = np.random.default_rng(0).uniform(size=(1500, 10))
    y = (5 * x[:, :2]).astype(int).sum(1) % 2
    assert np.mean(ol.fit(x[:1200], y[:1200]).predict(x[1200:]) == y[1200:]) > 0.85


def test_copies_equal_weights_and_zero_weights_equal_dropped_rows(plain):
    copies = np.resize([0, 1, 3], 120)
    repeated = ol.fit(X[TRAIN].repeat(copies, 0), Y[TRAIN].repeat(copies))
    assert_allclose(repeated.predict_proba(X[TEST]), held_out(X, weights=copies), atol=1e-4)
    assert_allclose(held_out(X, weights=np.full(120, 7)), plain, atol=1e-4)


def test_equal_rows_in_discrete_data_count_as_evidence():
    x = np.random.default_rng(1).integers(2, size=(420, 4))
    parity = x[:, :3].sum(1) % 2
    assert log_loss(held_out(x, parity), parity) < 0.1


def test_the_result_is_an_ordinary_differentiable_classifier():
    clf = ol.fit(X[TRAIN], Y[TRAIN])
    assert_allclose(clf.samples.points, X[TRAIN], rtol=1e-6)
    rebuilt = ol.Classifier(clf.method, clf.samples, clf.prior, clf.temperature)
    assert_array_equal(rebuilt.predict_proba(X[TEST]), clf.predict_proba(X[TEST]))
    x = np.r_[X[:2], [[1e30, 0, 0, 0]]].astype(np.float32)
    gradient = jax.grad(lambda x: clf.logits(x)[:, 0].sum())(x)
    assert np.isfinite(gradient).all()
    assert gradient[:2].all()


def test_many_classes_of_which_some_are_rare_or_empty():
    x, y = blobs(4, 420, 6, 30, separation=3)
    y = np.where(y == 7, 8, y)
    y[np.flatnonzero(y[TRAIN] == 29)[1:]] = 28
    x[y == 28] = np.random.default_rng(0).normal(9, 1, (np.sum(y == 28), 6))
    probabilities = held_out(x, y)
    assert np.mean(probabilities.argmax(1) == y[TEST]) > 0.85
    assert not probabilities[:, 7].any()
    # Class 29 keeps a single training row.
    assert np.mean(probabilities[y[TEST] == 29].argmax(1) == 29) > 0.5


def test_more_features_than_rows_does_not_make_it_overconfident():
    x = np.random.default_rng(5).normal(size=(420, 60))
    assert log_loss(np.asarray(ol.fit(x[:30], Y[:30]).predict_proba(x[TEST]))) < 0.9


@pytest.mark.parametrize("method", [ol.Kernel(1.0, "gaussian", ol.L2()), ol.Moment()])
def test_other_methods_need_no_preprocessing(method, plain):
    probabilities = held_out(X * [1e-4, 1, 1e4, 60] + [0, 0, 0, 1.7e9], method=method)
    assert log_loss(probabilities) < log_loss(plain) + 0.12


def test_divergences_suit_discrete_data_and_refuse_other():
    x = np.random.default_rng(1).integers(2, size=(420, 4))
    parity = x.sum(1) % 2
    assert log_loss(held_out(x, parity, method=ol.Hellinger(1.0)), parity) < 0.1
    with pytest.raises(ValueError, match="no sample repeats"):
        ol.fit(X[TRAIN], Y[TRAIN], ol.Hellinger(1.0))
    with pytest.raises(ValueError, match="no sample repeats but for copies"):
        ol.fit(np.tile(X[TRAIN], (2, 1)), np.tile(Y[TRAIN], 2), ol.KL(1.0))


def test_one_class_is_an_error():
    with pytest.raises(ValueError, match="one class"):
        ol.fit(X, np.zeros(420))


@pytest.mark.cpu
def test_a_first_fit_of_a_table_compiles_only_a_distance_and_its_step(
    compilations, nothing_compiled
):
    """The scan and the result come from the step's program."""
    ol.fit(X[TRAIN], Y[TRAIN])
    # The others are trivial: they find out which options XLA takes.
    programs = [name for name in compilations if name != "jit(<lambda>)"]
    assert programs == ["jit(_distances_among)", "jit(_step)"]
