"""Every optax optimiser either gains on the scan, or is refused with the reason."""

import inspect

import jax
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


# What the constructors need. Learning rates that have a default keep it.
ARGUMENTS = {
    "learning_rate": 0.05,
    "key": jax.random.key(0),
    "base_optimizer": optax.sgd(0.05),
    "optimizer": optax.adam(0.1),
    "adv_optimizer": optax.sgd(0.01),
    "l2_norm_clip": 1.0,
    "noise_multiplier": 0.0,
}
NESTED = {
    "flatten": optax.flatten(OPTIMIZERS["schedule-free"]),
    "partition": optax.partition(
        {"free": OPTIMIZERS["schedule-free"], "plain": optax.adam(0.1)},
        {"radius": "plain", "class_radius": "free", "temperature": "free"},
    ),
    "adaptive_grad_clip": optax.chain(optax.adaptive_grad_clip(0.5), optax.sgd(0.2)),
    "flat sm3": optax.flatten(optax.sm3(0.1)),
    "warm fromage": optax.fromage(optax.linear_schedule(0, 0.05, 5)),
    "opaque sam": optax.contrib.sam(optax.adam(0.1), optax.sgd(0.01), opaque_mode=True),
}


def exported_optimizers():
    for module in (optax, optax.contrib):
        for name, make in vars(module).items():
            if not inspect.isfunction(make) or name.startswith(("_", "scale_by")):
                continue
            parameters = inspect.signature(make).parameters
            is_wrapper = {"base_optimizer", "adv_optimizer"} & set(parameters)
            if is_wrapper or any("learning_rate" in key for key in parameters):
                needed = [
                    key for key, p in parameters.items() if p.default is p.empty or key == "key"
                ]
                yield name, make(**{key: ARGUMENTS[key] for key in needed})


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_optimizer_of_optax_lowers_the_loss_or_is_refused(share_of_the_gain):
    shares, refusals = {}, {}
    for name, optimizer in [*exported_optimizers(), *NESTED.items()]:
        try:
            shares[name] = float(share_of_the_gain(tune(optimizer, steps=100)))
        except TypeError as error:
            refusals[name] = str(error)
    assert len(shares) > 40
    assert {name: share for name, share in shares.items() if not share > 0.01} == {}
    assert min(shares[name] for name in ("fromage", "sam", *NESTED)) > 0.4
    # These want a learning rate, a gradient for each row, and no scalar parameter.
    assert set(refusals) <= {"adadelta", "dpsgd", "sm3"}
    assert all("cannot take a step" in message for message in refusals.values())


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
