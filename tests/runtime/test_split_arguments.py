"""On a user's mesh, every call gives the unsharded answer, split as its queries were."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol

pytestmark = [pytest.mark.devices(4), pytest.mark.brief_fits]
POINTS, LABELS = blobs(0, 64, 6, 3)
BANK, Y, X, ANSWERS = POINTS[:48], LABELS[:48].astype(np.int32), POINTS[48:], LABELS[48:]
EPISODES = np.stack([blobs(seed, 24, 6, 3)[0] for seed in range(8)])
EPISODE_LABELS = np.stack([np.roll(np.arange(12, dtype=np.int32) % 3, i) for i in range(8)])
RADII = np.linspace(0.05, 0.5, 16, dtype=np.float32)
DISTANCES = np.abs(X @ BANK.T)
SAMPLES = ol.Samples(BANK, Y)
METHOD = ol.Wasserstein(0.2, ol.L2())
CLF = ol.Classifier(METHOD, SAMPLES)


@pytest.fixture(params=[AxisType.Explicit, AxisType.Auto], ids=lambda kind: kind.name)
def mesh(request):
    return jax.make_mesh((4,), ("d",), axis_types=(request.param,), devices=jax.devices()[:4])


@pytest.fixture(params=["cpu", "accelerator"])
def path(request):
    if request.param == "accelerator":
        request.getfixturevalue("as_accelerator")


def split(mesh, arrays):
    return jax.device_put(arrays, NamedSharding(mesh, P("d")))


def assert_same(actual, expected):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_allclose(np.asarray(a), np.asarray(b), rtol=2e-4, atol=2e-5)


def episode_loss(scale, rows, labels=EPISODE_LABELS[0]):
    rows = rows * scale[None]
    logits = ol.few_shot(ol.Samples(rows[:12], labels, num_classes=3)).logits(rows[12:])
    return optax.softmax_cross_entropy_with_integer_labels(logits, EPISODE_LABELS[0]).mean()


def over_episodes(*episodes):
    def loss(scale):
        losses = jax.vmap(lambda *episode: episode_loss(scale, *episode))(*episodes)
        return losses.mean(), losses

    gradient, losses = jax.grad(loss, has_aux=True)(jnp.linspace(1, 2, 6))
    return losses, gradient


def over_queries(x):
    def total(x, radius):
        logits = ol.Classifier(ol.Wasserstein(radius, ol.L2()), SAMPLES).logits(x)
        return logits[:, 0].sum(), logits

    gradients, logits = jax.grad(total, (0, 1), has_aux=True)(x, 0.2)
    return logits, gradients


def at_own_radius(x, radius):
    return ol.likelihood(ol.Wasserstein(radius, ol.L2()), SAMPLES, x)


TRAINING = {
    "episodes": (over_episodes, EPISODES, EPISODE_LABELS),
    "episodes with fixed labels": (over_episodes, EPISODES),
    "queries": (over_queries, X),
    "a gradient for each": (jax.vmap(jax.grad(lambda x: ol.few_shot(SAMPLES).logits(x)[0])), X),
    "a radius for each": (
        jax.vmap(jax.value_and_grad(lambda r, x: at_own_radius(x, r)[0])),
        RADII,
        X,
    ),
}


@pytest.mark.parametrize("name", TRAINING)
def test_split_items_need_no_gather(mesh, path, name):
    function, *arguments = TRAINING[name]
    expected = jax.jit(function)(*arguments)
    with jax.set_mesh(mesh):
        arguments = split(mesh, arguments)
        program = jax.jit(function).lower(*arguments).compile()
        actual = program(*arguments)
    assert_same(actual, expected)
    assert jax.tree.leaves(actual)[0].sharding.spec[:1] == ("d",)
    assert "all-gather" not in program.as_text()


@pytest.mark.parametrize("transform", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_a_split_bank(mesh, path, transform):
    def total(points, labels=Y, weights=None):
        samples = ol.Samples(points, labels, weights=weights, num_classes=3)
        return ol.few_shot(samples).logits(X)[:, 0].sum()

    function = transform(jax.value_and_grad(total))
    for arguments in (BANK,), (BANK, Y, np.linspace(1, 2, 48, dtype=np.float32)):
        expected = function(*arguments)
        with jax.set_mesh(mesh):
            assert_same(function(*split(mesh, arguments)), expected)
            assert_same(transform(total)(*split(mesh, arguments)), expected[0])


PREDICTOR = ol.conformal(CLF, X, ANSWERS)
BY_QUERY = {
    "predict": (CLF.predict, X),
    "prepared": (ol.prepare(CLF).predict_proba, X),
    "log_likelihood": (lambda x: ol.log_likelihood(ol.Kernel(1.0), SAMPLES, x), X),
    "moments": (lambda x: ol.likelihood(ol.Moment(), SAMPLES, x), X),
    "moved_mass": (lambda x: ol.moved_mass(METHOD, SAMPLES, x), X),
    "support": (lambda x: ol.support(CLF, x, 2), X),
    "leave_one_out_logits": (CLF.leave_one_out_logits, np.arange(16, dtype=np.int32)),
    "predict_set": (PREDICTOR.predict_set, X),
    "p_value": (PREDICTOR.p_value, X),
    "wasserstein_likelihood": (ol.wasserstein_likelihood, DISTANCES, RADII, 1 + DISTANCES),
    "radii alone": (lambda radii: ol.wasserstein_likelihood(DISTANCES, radii), RADII),
    "posterior": (ol.posterior, X, np.abs(X)),
    "log_posterior": (ol.log_posterior, X),
    "elbo": (lambda x, q: ol.elbo(x, None, q), X, np.abs(X)),
}


@pytest.mark.parametrize("name", BY_QUERY)
def test_a_result_is_split_as_its_queries(mesh, name):
    function, *arguments = BY_QUERY[name]
    expected = function(*arguments)
    arguments = split(mesh, arguments)
    results = [function(*arguments)]  # Arrays know their mesh, even if it is not set.
    with jax.set_mesh(mesh):
        results += [function(*arguments), jax.jit(function)(*arguments)]
    for result in results:
        assert_same(result, expected)
        assert jax.tree.leaves(result)[0].sharding.spec[:1] == ("d",)


def of_bank(points, labels):
    return ol.Classifier(METHOD, ol.Samples(points, labels, num_classes=3))


WHOLE = {
    "joint": (lambda x: ol.joint_log_likelihood(METHOD, SAMPLES, x[:4]), X[:4]),
    "prepare": (lambda *bank: ol.prepare(of_bank(*bank)).logits(X), BANK, Y),
    "own rows": (lambda *bank: of_bank(*bank).leave_one_out_logits(), BANK, Y),
    "simulate": (
        lambda grid: ol.simulate(jax.random.key(0), lambda k, t: t * jax.random.normal(k), grid, 5),
        RADII,
    ),
    "fit": (lambda x, y: ol.fit(x, y).predict_proba(X), BANK, Y),
    "tune": (lambda *bank: ol.tune(of_bank(*bank), steps=3).losses, BANK, Y),
    "validation": (lambda *rows: ol.tune(CLF, validation=rows, steps=3).losses, X, ANSWERS),
    "grid_search": (lambda *bank: ol.grid_search(of_bank(*bank), [0.1, 1.0]).scores, BANK, Y),
    "conformal": (lambda x, y: ol.conformal(CLF, x, y).p_value(BANK), X, ANSWERS),
    "add_samples": (lambda x, y: ol.add_samples(CLF, x, y).logits(BANK), X, ANSWERS),
    "remove_samples": (lambda *bank: ol.remove_samples(of_bank(*bank), [1]).logits(X), BANK, Y),
    "predict_batches": (lambda x: ol.predict_batches(CLF, x), X),
}


@pytest.mark.parametrize("name", WHOLE)
def test_the_other_functions_take_split_arrays(mesh, name):
    function, *arguments = WHOLE[name]
    expected = function(*arguments)
    with jax.set_mesh(mesh):
        assert_same(function(*split(mesh, arguments)), expected)
