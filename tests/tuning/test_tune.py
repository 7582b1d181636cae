import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs

import optlik_jax as ol

POINTS, LABELS = blobs(0, 90, 3, 3, separation=0.8)
POINTS[:, 2] = 3 * np.random.default_rng(0).normal(size=90)  # A noise feature.
SAMPLES = ol.Samples(POINTS, LABELS)
# Its classes differ in their spread, so one radius cannot suit them all.
UNEVEN = ol.Samples(POINTS * np.array([0.3, 1, 3])[LABELS, None], LABELS)
BOTH = ("radius", "temperature")
EVERYTHING = ("radius", "temperature", "prior", "metric")


def log_loss(logits, labels=LABELS, weights=None):
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return np.average(losses, weights=weights)


@pytest.mark.parametrize("method", [ol.Wasserstein, ol.Kernel])
def test_any_start_ends_as_low_as_a_fine_grid(method):
    def classifier(radius):
        return ol.Classifier(method(radius), SAMPLES, temperature=0.2)

    best = min(log_loss(classifier(r).leave_one_out_logits()) for r in np.geomspace(1e-5, 30, 200))
    for start in (1e-7, 1e-2, 1e3):
        result = ol.tune(classifier(start), learn="radius", steps=60)
        loss = log_loss(result.classifier.leave_one_out_logits())
        assert loss <= 1.0002 * best  # The scan alone comes within a percent.
        assert result.losses.shape == (61,)
        assert_allclose(result.losses[-1], loss, rtol=1e-5)
        assert result.classifier.temperature == np.float32(0.2)
        assert jax.tree.leaves(result.classifier.method)[0].shape == ()


@pytest.mark.parametrize(
    ("metric", "scales"),
    [
        (ol.L1(), lambda metric: metric.scale),
        (ol.Mahalanobis(np.eye(3)), lambda metric: jnp.linalg.norm(metric.factor, axis=0)),
        (
            ol.Metric(
                lambda p, a, b: jnp.exp(p["log"]) @ abs(a - b) * p["n"],
                {"log": np.zeros(3), "n": 1},
            ),
            lambda metric: jnp.exp(metric.params["log"]),
        ),
    ],
)
def test_learning_the_metric_discounts_noise(metric, scales):
    clf = ol.Classifier(ol.Wasserstein(np.ones(3), metric), SAMPLES)
    result = ol.tune(clf, learn=EVERYTHING, steps=60)
    learned = scales(result.classifier.method.metric)
    assert learned[2] < 0.5 * learned[:2].max()
    assert len(np.unique(result.classifier.method.radius)) == 3
    assert result.losses[-1] < 0.9 * result.losses[0]


def test_weighted_validation_and_a_loss_of_ones_own():
    def brier(logits, labels):
        return jnp.square(jax.nn.softmax(logits) - jax.nn.one_hot(labels, 3)).sum(-1)

    x, weights = POINTS + 0.3, np.where(LABELS == 2, 20.0, 1.0)
    clf = ol.Classifier(ol.Moment(), SAMPLES)
    validation = ol.Samples(x, LABELS, weights=weights)
    result = ol.tune(clf, learn="prior", validation=validation, loss=brier, steps=30)
    expected = np.average(brier(result.classifier.logits(x), LABELS), weights=weights)
    assert_allclose(result.losses[-1], expected, rtol=1e-5)
    assert result.classifier.prior[2] > 0.7


def test_the_result_is_never_worse():
    tuned = ol.tune(ol.Classifier(ol.Wasserstein(1.0), SAMPLES, temperature=0.2), steps=60)
    again = ol.tune(tuned.classifier, optimizer=optax.sgd(1e6), steps=5)
    assert again.losses[-1] <= again.losses[0]
    assert again.losses[0] == pytest.approx(tuned.losses[-1], rel=1e-6)


def test_minibatches_repeat_with_the_key_and_show_progress(capsys):
    clf = ol.Classifier(ol.Wasserstein(1.0), SAMPLES)
    first, again, other = (
        ol.tune(clf, steps=9, batch_size=32, key=jax.random.key(seed), progress=seed == 1).losses
        for seed in (0, 0, 1)
    )
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert "9/9" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (ol.Moment(), {}, "no radius"),
        (ol.KL(0.1), {"learn": "metric"}, "no metric"),
        (ol.KL(0.1), {"learn": "radii"}, "'temperature'"),
        (ol.KL(0.1), {"learn": ()}, "empty"),
        (ol.KL(0.1), {"optimizer": optax.adam}, "optimizer must be"),
        (ol.KL(0.1), {"validation": (POINTS[:, :2], LABELS)}, "validation has shape"),
        (ol.KL(0.1), {"validation": POINTS}, "labelled Samples"),
        (ol.KL(0.1), {"penalty": -1}, "penalty must be"),
        (ol.KL(0.1), {"penalty": [1, 2]}, "penalty must be one"),
        (ol.KL(0.1), {"key": 3}, "key must be"),
    ],
)
def test_errors(method, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ol.tune(ol.Classifier(method, SAMPLES), **options)


@pytest.mark.parametrize("method", [ol.Wasserstein, ol.Kernel])
def test_the_descent_gains_on_the_scan(method):
    clf = ol.Classifier(method(np.ones(3)), UNEVEN)
    losses = [
        log_loss(ol.tune(clf, learn=BOTH, optimizer=o).classifier.leave_one_out_logits())
        for o in (None, optax.set_to_zero())
    ]
    assert losses[0] < 0.9 * losses[1]


def test_a_penalty_pulls_the_radii_together_wherever_they_start():
    clf = ol.Classifier(ol.Wasserstein(np.ones(3)), UNEVEN)
    free = ol.tune(clf, learn=BOTH, steps=60).classifier

    def spread(start, penalty):
        tuned = ol.tune(start, learn=BOTH, steps=60, penalty=penalty).classifier
        return np.log(tuned.method.radius).std()

    unpenalised = np.log(free.method.radius).std()
    assert spread(clf, 1e4) < 0.05 * unpenalised < spread(clf, 10) < 0.8 * unpenalised
    assert spread(free, 1e4) < 0.1 * unpenalised


def test_a_penalty_is_in_units_of_one_rows_loss():
    clf = ol.Classifier(ol.Wasserstein(np.ones(3)), UNEVEN, temperature=0.5)
    result = ol.tune(clf, learn="radius", steps=60, penalty=3)
    shifts = np.log(result.classifier.method.radius) / 0.5
    penalty = 3 * np.square(shifts - shifts.mean()).sum() / len(LABELS)
    assert penalty > 1e-3
    expected = log_loss(result.classifier.leave_one_out_logits()) + penalty
    assert_allclose(result.losses[-1], expected, rtol=1e-5)


def test_steps_that_are_not_finite_are_reported():
    def loss(logits, labels):
        return jax.numpy.sqrt(0 * logits[:, 0]) - logits[:, 0]

    clf = ol.Classifier(ol.Wasserstein(1.0), ol.Samples(*blobs(0, 40, 2, 2)))
    with pytest.warns(RuntimeWarning, match="3 of 3 tuning steps were not finite"):
        ol.tune(clf, learn="temperature", loss=loss, steps=3)
