"""No model or result shares an array with its caller, who may overwrite it or donate it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import blobs

import optlik_jax as ol

pytestmark = pytest.mark.brief_fits
POINTS, LABELS = blobs(0, 60, 4, 3)
WEIGHTS = np.linspace(1, 2, 60, dtype=np.float32)
SAMPLES = ol.Samples(POINTS, LABELS)
ONES = np.ones(3, np.float32)


def aligned(array):
    """On a CPU, JAX uses an aligned NumPy array in place."""
    array = np.asarray(array)
    space = np.empty(array.nbytes + 64, np.uint8)
    start = -space.ctypes.data % 64
    copy = space[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def spoil(tree):
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray):
            leaf[...] = 7
        elif not leaf.is_deleted():
            leaf.delete()  # As donation does.


def of_method(method):
    return ol.Classifier(method, SAMPLES)


def scaled_distance(scale, a, b):
    return (scale * jnp.abs(a - b)).sum()


MODELS = {
    "radius": lambda own: of_method(ol.Wasserstein(own(ONES))),
    "bandwidth": lambda own: of_method(ol.Kernel(own(ONES))),
    "scale": lambda own: of_method(ol.Wasserstein(1.0, ol.L2(own(WEIGHTS[:4])))),
    "matrix": lambda own: of_method(ol.Wasserstein(1.0, ol.Mahalanobis(own(np.diag(WEIGHTS[:4]))))),
    "params": lambda own: of_method(
        ol.Wasserstein(1.0, ol.Metric(scaled_distance, own(WEIGHTS[:4])))
    ),
    "prior": lambda own: ol.Classifier(ol.Wasserstein(1.0), SAMPLES, own(ONES / 3), own(ONES[0])),
    "samples": lambda own: ol.Classifier(
        ol.Wasserstein(1.0), ol.Samples(own(POINTS), own(LABELS.astype("i4")), weights=own(WEIGHTS))
    ),
    "few_shot": lambda own: ol.few_shot(SAMPLES, k=own(ONES[0]), sharpness=own(ONES[0])),
    "fit": lambda own: ol.fit(own(POINTS), own(LABELS.astype("i4")), weights=own(WEIGHTS)),
}


@pytest.mark.parametrize("convert", [aligned, jnp.array])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_outlives_its_arguments(name, convert):
    expected = MODELS[name](convert).logits(POINTS)
    arguments = []
    model = MODELS[name](lambda array: arguments.append(convert(array)) or arguments[-1])
    spoil(arguments)
    assert_array_equal(model.logits(POINTS), expected)


DERIVED = {
    "add_samples": lambda clf: ol.add_samples(clf, POINTS[:2], LABELS[:2]),
    "add nothing": lambda clf: ol.add_samples(clf, POINTS[:0], LABELS[:0]),
    "remove_samples": lambda clf: ol.remove_samples(clf, [0]),
    "prepare": ol.prepare,
    "tune": lambda clf: ol.tune(clf, learn="temperature", steps=1).classifier,
    "grid_search": lambda clf: ol.grid_search(clf, [0.1, 1.0]).classifier,
    "shard": lambda clf: ol.shard(clf, jax.sharding.Mesh(jax.devices()[:1], "d"), queries="d"),
}


@pytest.mark.parametrize("name", DERIVED)
def test_a_model_outlives_what_was_made_from_it(name):
    clf = ol.Classifier(ol.Wasserstein(1.0, ol.L2(WEIGHTS[:4])), ol.Samples(POINTS, LABELS))
    spoil(DERIVED[name](clf))
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves(clf))
    assert np.isfinite(clf.logits(POINTS)).all()


def test_no_call_reads_its_arguments_after_it_returns():
    clf = of_method(ol.Wasserstein(0.1))
    slow = jax.jit(lambda x: jax.lax.fori_loop(0, 30, lambda _, x: jnp.sin(x @ x), x))
    calls = [
        (clf.leave_one_out_logits, np.arange(16, dtype=np.int32)),
        (clf.logits, POINTS[:16]),
        (lambda x: ol.support(clf, x, 3), POINTS[:16]),
        (lambda x: ol.likelihood(clf.method, SAMPLES, x), POINTS[:16]),
        (lambda x: ol.wasserstein_likelihood(x, 0.1), np.abs(POINTS)),
    ]
    for call, argument in calls:
        expected = jax.device_get(call(argument))
        for _ in range(5):
            own = aligned(argument)
            slow(np.ones((200, 200), np.float32))  # The call waits behind this.
            result = call(own)
            spoil(own)
            jax.tree.map(assert_array_equal, jax.device_get(result), expected)
