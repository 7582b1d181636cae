"""Samples of a fixed size, whose empty places have weight 0 and any label."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import SOLVERS, blobs

import optlik_jax as ol

POINTS, LABELS = blobs(0, 40, 6, 3)
QUERIES = POINTS[:5] + np.float32(0.5)
IS_FILLED = np.arange(40) % 4 != 1
HEADS = {
    "few_shot": ol.few_shot,
    "Wasserstein": lambda samples: ol.Classifier(ol.Wasserstein(0.3), samples),
    "Kernel": lambda samples: ol.Classifier(ol.Kernel(1.0), samples),
    "Moment": lambda samples: ol.Classifier(ol.Moment(0.1), samples),
}


def probabilities_by(head):
    def probabilities(points, labels, weights, x):
        return head(ol.Samples(points, labels, weights=weights, num_classes=3)).predict_proba(x)

    return probabilities


@pytest.mark.parametrize("name", HEADS)
def test_a_row_of_weight_zero_is_dropped_whatever_its_label(name):
    function = probabilities_by(HEADS[name])
    jitted = jax.jit(function)
    expected = function(POINTS[IS_FILLED], LABELS[IS_FILLED], None, QUERIES)
    for padding in -1, 3, 0.5, np.nan, 2**31:
        labels = np.where(IS_FILLED, LABELS, padding).astype(np.float32)
        assert_allclose(function(POINTS, labels, IS_FILLED, QUERIES), expected, atol=1e-4)
        assert_allclose(jitted(POINTS, labels, IS_FILLED, QUERIES), expected, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.int8, np.int32])
def test_padding_works_when_only_the_weights_or_only_the_labels_are_traced(dtype):
    function = probabilities_by(HEADS["Wasserstein"])
    labels = np.where(IS_FILLED, LABELS, -1).astype(dtype)
    expected = function(POINTS[IS_FILLED], LABELS[IS_FILLED], None, QUERIES)
    by_weights = jax.jit(lambda weights: function(POINTS, labels, weights, QUERIES))
    by_labels = jax.jit(lambda labels: function(POINTS, labels, IS_FILLED, QUERIES))
    assert_allclose(by_weights(IS_FILLED), expected, atol=1e-5)
    assert_allclose(by_labels(labels), expected, atol=1e-5)
    assert ol.Samples(POINTS, jnp.asarray(labels), weights=IS_FILLED).num_classes == 3


def test_a_bad_label_with_weight_is_still_refused():
    function = probabilities_by(HEADS["Wasserstein"])
    labels = np.where(IS_FILLED, LABELS, -1)
    weights = np.where(np.arange(40) == 5, 1e-40, IS_FILLED).astype(np.float32)
    with pytest.raises(ValueError, match=r"labels\[5\] is -1"):
        function(POINTS, labels, weights, QUERIES)
    assert np.isnan(jax.jit(function)(POINTS, labels, weights, QUERIES)).all()


def assert_empty_bank_is_uniform(head):
    function = probabilities_by(head)

    @jax.jit
    def value_and_gradients(points, labels, weights, x):
        values, pull_back = jax.vjp(lambda p, w, x: function(p, labels, w, x), points, weights, x)
        return values, pull_back(jnp.eye(5, 3))

    for points in 0 * POINTS, POINTS:
        values, gradients = value_and_gradients(points, np.full(40, -1), np.zeros(40), QUERIES)
        assert_allclose(values, 1 / 3, rtol=1e-6)
        assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize("name", HEADS)
def test_an_empty_bank_gives_uniform_probabilities_and_finite_gradients(name):
    assert_empty_bank_is_uniform(HEADS[name])


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_takes_an_empty_bank(solver):
    assert_empty_bank_is_uniform(lambda s: ol.Classifier(ol.Wasserstein(0.3, ol.L2(), solver), s))


def test_an_empty_bank_may_be_a_constant_beside_traced_points():
    function = probabilities_by(ol.few_shot)
    values = jax.jit(lambda points: function(points, np.full(40, -1), np.zeros(40), QUERIES))
    assert_allclose(values(POINTS), 1 / 3, rtol=1e-6)


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_labels_that_are_replaced_afterwards_are_refused(name, as_array):
    clf = HEADS[name](ol.Samples(POINTS, LABELS))
    changed = eqx.tree_at(lambda c: c.samples.labels, clf, as_array(np.roll(clf.samples.labels, 1)))
    for call in changed.logits, jax.jit(changed.logits), lambda _: ol.prepare(changed):
        with pytest.raises(ValueError, match="labels were replaced"):
            call(QUERIES)
    as_argument = jax.jit(lambda model: model.logits(QUERIES))
    assert np.isnan(as_argument(changed)).all()
    assert np.isfinite(as_argument(clf)).all()


def test_every_use_of_replaced_labels_is_refused():
    samples = ol.Samples(POINTS, LABELS)
    samples = eqx.tree_at(lambda s: s.labels, samples, jnp.roll(samples.labels, 1))
    method = ol.Wasserstein(0.3)
    for call in (
        lambda: ol.likelihood(method, samples, QUERIES),
        lambda: ol.joint_log_likelihood(method, samples, QUERIES),
        lambda: ol.tune(ol.Classifier(method, samples)),
        lambda: ol.grid_search(ol.Classifier(method, samples), [0.1, 1.0]),
        lambda: ol.support(ol.Classifier(method, samples), QUERIES),
    ):
        with pytest.raises(ValueError, match="labels were replaced"):
            call()
