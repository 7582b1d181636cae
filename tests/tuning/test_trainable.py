"""A loop of one's own, from `trainable` and `leave_one_out_logits`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs

import optlik_jax as ol

POINTS, LABELS = blobs(0, 90, 3, 3, separation=0.8)
SAMPLES = ol.Samples(POINTS, LABELS)
CLASSIFIER = ol.Classifier(ol.Wasserstein([0.2, 0.3, 0.4]), SAMPLES, [1, 2, 3], temperature=0.3)
EVERYTHING = ("radius", "temperature", "prior", "metric")


def test_parameters_of_zero_build_the_same_classifier():
    params, build = ol.trainable(CLASSIFIER, EVERYTHING)
    assert set(params) == {*EVERYTHING, "class_radius"}
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(params))
    assert isinstance(build(params), ol.Classifier)
    assert_allclose(build(params).logits(POINTS), CLASSIFIER.logits(POINTS), rtol=1e-5, atol=1e-5)


def test_only_what_is_learned_changes():
    params, build = ol.trainable(CLASSIFIER, "temperature")
    built = build({"temperature": params["temperature"] + np.float32(np.log(2))})
    assert_allclose(built.temperature, 0.6, rtol=1e-6)
    assert_array_equal(built.method.radius, CLASSIFIER.method.radius)
    assert_array_equal(built.prior, CLASSIFIER.prior)


@pytest.mark.parametrize("value", [-1e4, -5, 5, 1e4])
def test_any_real_parameters_give_a_posterior(value):
    params, build = ol.trainable(CLASSIFIER, EVERYTHING[:3])
    built = build(jax.tree.map(lambda zero: zero + value, params))
    assert_allclose(built.predict_proba(POINTS + 0.1).sum(1), 1, rtol=1e-5)


def test_gradients_agree_with_finite_differences(x64):
    clf = ol.Classifier(ol.Wasserstein([0.2, 0.3, 0.4]), ol.Samples(POINTS.astype(float), LABELS))
    params, build = ol.trainable(clf, EVERYTHING)

    @jax.jit
    def loss(params):
        return jax.nn.log_softmax(build(params).leave_one_out_logits(np.arange(9)))[:, 0].sum()

    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda zero: 1e-7 * rng.normal(size=zero.shape), params)
    expected = (loss(direction) - loss(jax.tree.map(np.negative, direction))) / 2
    assert_allclose(optax.tree.vdot(jax.grad(loss)(params), direction), expected, rtol=1e-4)


def test_a_sharp_model_survives_any_usual_learning_rate():
    """`fit`'s temperature for embeddings is below 0.01, which one step on the leaf overshoots."""
    rng = np.random.default_rng(0)
    labels = np.arange(1200) % 12
    x = 0.3 * rng.normal(size=(12, 64))[labels] + rng.normal(size=(1200, 64))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    clf = ol.fit(x[:360], labels[:360])
    assert clf.temperature < 0.05
    params, build = ol.trainable(clf)

    @jax.jit
    def step(params, state, rate, rows):
        def loss(params):
            logits = build(params).leave_one_out_logits(rows)
            return optax.softmax_cross_entropy_with_integer_labels(
                logits, clf.samples.labels[rows]
            ).mean()

        updates, state = optax.adam(rate).update(jax.grad(loss)(params), state)
        return optax.apply_updates(params, updates), state

    def accuracy(clf):
        return np.mean(clf.predict(x[360:]) == labels[360:])

    for rate in (0.001, 0.1):
        moved, state = params, optax.adam(rate).init(params)
        with jax.numpy_dtype_promotion("standard"):  # Optax's Adam mixes dtypes.
            for _ in range(50):
                moved, state = step(moved, state, rate, np.arange(360))
        assert moved["temperature"] != 0
        assert accuracy(build(moved)) > accuracy(clf) - 0.03 > 0.5


@pytest.mark.parametrize("learn", ["radius", "metric"])
def test_samples_that_a_step_closes_over_are_not_folded_as_constants(learn):
    points = np.random.default_rng(0).normal(size=(512, 16))
    clf = ol.Classifier(ol.Wasserstein(0.1, ol.Cosine()), ol.Samples(points, np.arange(512) % 2))
    params, build = ol.trainable(clf, learn)

    def loss(params):
        model = build(params)
        return model.leave_one_out_logits(np.arange(4)).sum() + model.logits(points[:4]).sum()

    traced = jax.make_jaxpr(jax.grad(loss))(params).jaxpr
    large = [variable for variable in traced.constvars if variable.aval.size >= points.size]
    readers = {
        e.primitive.name for e in traced.eqns if any(v is c for v in e.invars for c in large)
    }
    assert readers == {"optimization_barrier"}


@pytest.mark.parametrize("prepare", [lambda clf: clf, ol.prepare], ids=["plain", "prepared"])
def test_leave_one_out_for_some_rows_is_the_model_without_each(prepare):
    model, rows = prepare(CLASSIFIER), np.array([89, 3, 3])
    expected = []
    for row in rows:
        samples = ol.Samples(POINTS, LABELS, weights=np.arange(90) != row)
        expected.append(
            ol.Classifier(CLASSIFIER.method, samples, [1, 2, 3], 0.3).logits(POINTS[row])
        )
    traced = jax.jit(lambda model, rows: model.leave_one_out_logits(rows))
    assert_allclose(model.leave_one_out_logits(rows), expected, rtol=1e-5)
    assert_allclose(model.leave_one_out_logits()[rows], expected, rtol=1e-5)
    assert_allclose(traced(model, rows), expected, rtol=1e-5)
    assert_allclose(jax.vmap(model.leave_one_out_logits)(rows), expected, rtol=1e-5)
    assert model.leave_one_out_logits().shape == (90, 3)
    assert_array_equal(np.isnan(traced(model, np.array([90, 3, -1]))).all(1), [True, False, True])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([90], "rows must be from 0 to 89"),
        ([-1], "from 0"),
        ([0.5], "integers"),
        ([True], "integers"),
    ],
)
def test_bad_rows_are_refused(rows, message):
    for model in (CLASSIFIER, ol.prepare(CLASSIFIER)):
        with pytest.raises((TypeError, ValueError), match=message):
            model.leave_one_out_logits(rows)


def test_a_traced_prepared_model_asks_for_rows():
    with pytest.raises(TypeError, match="Pass rows"):
        jax.jit(lambda model: model.leave_one_out_logits())(ol.prepare(CLASSIFIER))


def test_an_infinite_radius_has_a_finite_gradient():
    params, build = ol.trainable(ol.Classifier(ol.Wasserstein([np.inf, 0.3, 0.4]), SAMPLES))
    grad = jax.grad(lambda params: build(params).logits(POINTS[:4] + 0.1).sum())(params)
    assert grad["class_radius"][0] == 0
    assert jnp.isfinite(grad["radius"]) and grad["radius"] > 0
