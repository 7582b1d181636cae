"""Every optax optimiser either gains on the scan, or is refused with the reason."""

import numpy as np
import optax
import pytest
from oracles import blobs

import optlik_jax as ol

POINTS, LABELS = blobs(0, 90, 3, 3, separation=0.8)
# Its classes differ in their spread, so the scan's one radius leaves much to gain.
SAMPLES = ol.Samples(POINTS * np.array([0.3, 1, 3])[LABELS, None], LABELS)
CLASSIFIER = ol.Classifier(ol.Wasserstein(np.ones(3)), SAMPLES)


def tune(optimizer, steps=60, **options):
    learn = ("radius", "temperature")
    return ol.tune(CLASSIFIER, learn=learn, optimizer=optimizer, steps=steps, **options)


@pytest.fixture(scope="module")
def share_of_the_gain():
    scanned = tune(optax.set_to_zero()).losses[-1]
    best = tune(None, steps=400).losses[-1]
    assert best < 0.9 * scanned
    return lambda result: (scanned - result.losses[-1]) / (scanned - best)


ON_PLATEAU = optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau())
OPTIMIZERS = {
    "lookahead": optax.lookahead(optax.adam(0.1), sync_period=3, slow_step_size=0.5),
    "sophia": optax.contrib.sophia(0.1),
    "MultiSteps": optax.MultiSteps(ON_PLATEAU, 2),
    "adafactor": optax.adafactor(0.05),
    "schedule-free": optax.contrib.schedule_free_adamw(0.1),
    "lbfgs": optax.lbfgs(),
    "polyak": optax.polyak_sgd(max_learning_rate=2.0),
    "by name": optax.partition(
        {"fast": optax.adam(0.1), "slow": optax.adam(0.05)},
        lambda params: {name: "slow" if name == "radius" else "fast" for name in params.keys()},  # noqa: SIM118
    ),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_gains_on_the_scan(name, share_of_the_gain):
    assert share_of_the_gain(tune(OPTIMIZERS[name])) > 0.75


def test_a_schedule_free_optimizer_gives_its_evaluation_parameters():
    """With a constant gradient, SGD's `z` moves evenly, and the result is its running mean."""

    def loss(logits, labels):
        return -(logits[:, 0] - logits[:, 1])  # It falls by 1 with each of two log priors.

    optimizer = optax.contrib.schedule_free(optax.sgd(0.01), 0.01, b1=0.5)
    clf = ol.Classifier(ol.Moment(), SAMPLES)
    options = {"learn": "prior", "loss": loss, "steps": 20, "batch_size": 30}
    moved, start = (
        np.log(ol.tune(clf, optimizer=o, **options).classifier.prior)
        for o in (optimizer, optax.set_to_zero())
    )
    mean_of_z = 0.01 * np.arange(1, 21).mean()
    assert (moved[0] - moved[1]) - (start[0] - start[1]) == pytest.approx(2 * mean_of_z, rel=0.02)


def test_lbfgs_sees_one_objective_and_says_so(share_of_the_gain):
    with pytest.warns(UserWarning, match="lbfgs.*batch_size=16 is not used"):
        result = tune(OPTIMIZERS["lbfgs"], steps=15, batch_size=16)
    assert (np.diff(result.losses[1:]) <= 1e-6).all()
    assert share_of_the_gain(result) > 0.95


def test_an_optimizer_that_needs_more_is_refused_with_the_reason():
    def update(updates, state, params=None, *, curvature, **others):
        return updates, state

    optimizer = optax.GradientTransformationExtraArgs(lambda params: (), update)
    with pytest.raises(TypeError, match=r"optimizer .* cannot take a step.*'curvature'.*trainable"):
        tune(optimizer)
