"""`conformal`, `support` and `add_samples`."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.neighbors import NearestNeighbors

import optlik_jax as ol

X, Y = blobs(0, 3000, 2, 3, separation=1)
CLASSIFIER = ol.Classifier(ol.Wasserstein(0.05), ol.Samples(X[:100], Y[:100]), temperature=0.3)
LINE = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 10.0], [0, 1]))


def test_sets_are_those_of_the_textbook_quantile():
    guard = ol.conformal(CLASSIFIER, X[100:150], Y[100:150])
    p = np.asarray(CLASSIFIER.predict_proba(X[100:400]))
    quantile = np.sort(1 - p[np.arange(50), Y[100:150]])[int(np.ceil(51 * 0.8)) - 1]
    assert_array_equal(guard.predict_set(X[150:400], 0.2), 1 - p[50:] <= quantile)
    jitted = jax.jit(lambda guard, x, alpha: (guard.predict_set(x, alpha), guard.p_value(x)))
    sets, p_values = jitted(pickle.loads(pickle.dumps(guard)), X[150:400], 0.2)
    assert_array_equal(sets, 1 - p[50:] <= quantile)
    assert_allclose(p_values, guard.p_value(X[150:400]))


def test_coverage_and_p_values_hold_with_a_small_calibration_set():
    covered, small = [], []
    for rows in np.arange(100, 3000).reshape(100, 29):
        guard, x, y = ol.conformal(CLASSIFIER, X[rows[:9]], Y[rows[:9]]), X[rows[9:]], Y[rows[9:]]
        covered.append(np.asarray(guard.predict_set(x, 0.2))[np.arange(20), y])
        small.append(np.asarray(guard.p_value(x)) <= 0.21)
    assert 0.76 < np.mean(covered) < 0.85
    assert 0.15 < np.mean(small) < 0.24


def test_ties_too_few_rows_and_bad_queries_err_on_the_safe_side():
    guard = ol.conformal(LINE, [1.0] * 8, [0] * 8)
    assert_array_equal(guard.predict_set([1.0, 2.0, np.nan], 0.5), [[1, 0], [0, 0], [1, 1]])
    assert_array_equal(guard.predict_set(0.0, 0.1), [True, True])
    assert_allclose(guard.p_value([1.0, 9.5, 2.0, 1e30, np.nan]), [1, 1, 1 / 9, 1 / 9, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ol.conformal(LINE, [1.0, np.nan], [0, 0]), "Row 1"),
        (lambda: ol.conformal(LINE, [1.0], [2]), "below num_classes=2"),
        (lambda: ol.conformal(LINE, [], []), "at least one row"),
        (lambda: ol.conformal(LINE, [1.0], [0]).predict_set(1.0, alpha=10), "between 0 and 1"),
        (lambda: ol.support(LINE, 1.0, k=0), "at least 1"),
        (lambda: ol.support(ol.Classifier(ol.Kernel(1), LINE.samples), 1.0), "no mass moves"),
        (lambda: ol.add_samples(LINE, [np.nan], [0]), "Row 0"),
        (lambda: ol.add_samples(LINE, [1.0], [0, 1]), r"shape \(1,\)"),
        (lambda: ol.add_samples(LINE, [1.0], ["cat"]), "whole numbers"),
        (lambda: ol.add_samples(CLASSIFIER, [[1.0, 2, 3]], [0]), "same 2 features"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    "method",
    [
        *(
            ol.Wasserstein([0.001, 0.2, 1.5], solver=s)
            for s in ("auto", "greedy", "sort", "search", "fused")
        ),
        ol.Hellinger(0.1),
    ],
)
def test_support_lists_the_largest_entries_of_moved_mass(method):
    weights = np.random.default_rng(0).uniform(0.1, 1, 400)
    clf, x = ol.Classifier(method, ol.Samples(X[:400], Y[:400], weights=weights)), X[398:404]
    moved = np.asarray(ol.moved_mass(method, clf.samples, x))[:, None] * (Y[:400] == np.c_[:3])
    rows, masses = jax.jit(lambda clf, x: ol.support(clf, x, k=4))(clf, x)
    assert_allclose(masses, -np.sort(-moved)[..., :4], rtol=1e-4, atol=1e-8)
    assert_array_equal(rows, np.where(np.asarray(masses) > 0, np.argsort(-moved)[..., :4], -1))


def test_support_pads_and_marks_bad_queries():
    rows, masses = ol.support(LINE, [1.0, np.nan], k=200)
    assert_array_equal(rows[..., :2], [[[0, -1], [1, -1]], [[-1, -1]] * 2])
    assert_allclose(masses[..., :2], [[[0.1, 0], [0.1 / 9, 0]], [[np.nan] * 2] * 2], rtol=1e-6)


def test_added_rows_equal_rows_that_were_there_from_the_start():
    x = X.astype(np.float64) + np.array([1.7e9, 0])
    method, old = ol.Wasserstein(0.05), np.flatnonzero(Y[:90] < 2)
    new = np.setdiff1d(np.arange(100), old)
    grown = ol.add_samples(ol.Classifier(method, ol.Samples(x[old], Y[old])), x[new], Y[new])
    whole = ol.Classifier(method, ol.Samples(X[:100], Y[:100]))
    assert_allclose(grown.prior, np.bincount(Y[:100]) / 100, rtol=1e-6)
    assert_allclose(grown.predict_proba(x[100:116]), whole.predict_proba(X[100:116]), rtol=1e-4)


@pytest.mark.cpu
def test_adding_one_row_at_a_time_compiles_nothing(compilations):
    clf = CLASSIFIER
    ol.support(clf, X[:1])
    compilations.clear()
    for row in range(100, 120):
        clf = ol.add_samples(clf, X[row], Y[row])
        assert np.asarray(ol.support(clf, X[row : row + 1]).rows)[0, Y[row], 0] == row
    assert not compilations


def test_digits_that_were_held_out_are_novel_and_can_be_added():
    x, x_test, y, y_test = train_test_split(
        *load_digits(return_X_y=True), test_size=0.4, random_state=0
    )
    clf, known = ol.fit(x[y < 7], y[y < 7]), np.flatnonzero(y_test < 7)[::2]
    rest = np.setdiff1d(np.arange(len(y_test)), known)
    p_values = np.asarray(ol.conformal(clf, x_test[known], y_test[known]).p_value(x_test[rest]))
    fifth = NearestNeighbors().fit(x[y < 7]).kneighbors(x_test[rest])[0][:, -1]
    assert roc_auc_score(y_test[rest] >= 7, -p_values) > roc_auc_score(y_test[rest] >= 7, fifth)

    before, after = (
        np.asarray(c.logits(x_test)) for c in (clf, ol.add_samples(clf, x[y >= 7], y[y >= 7]))
    )
    assert_allclose(np.diff(after[:, :7]), np.diff(before), atol=1e-2)
    assert np.mean((after.argmax(1) == y_test)[y_test >= 7]) >= 0.96
