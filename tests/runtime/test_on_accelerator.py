"""An accelerator's work stays on it. Here a CPU device makes every choice as a GPU would."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol

pytestmark = [pytest.mark.usefixtures("as_accelerator"), pytest.mark.brief_fits]
POINTS, LABELS = blobs(0, 90, 4, 3)
X = blobs(1, 300, 4, 3)[0]


def classifier(device=None):
    samples = ol.Samples(jax.device_put(POINTS, device), LABELS)
    return ol.Classifier(ol.Wasserstein([0.1, 0.2, 0.3]), samples)


@contextlib.contextmanager
def fetches():
    """Lists the shapes of the JAX arrays that NumPy reads."""
    shapes = []

    def watching(function):
        def watched(tree, *args, **kwargs):
            shapes.extend(a.shape for a in jax.tree.leaves(tree) if isinstance(a, jax.Array))
            return function(tree, *args, **kwargs)

        return watched

    with pytest.MonkeyPatch.context() as patch:
        for module, name in [(np, "asarray"), (np, "array"), (jax, "device_get")]:
            patch.setattr(module, name, watching(getattr(module, name)))
        yield shapes


@pytest.mark.parametrize("shape", [(5,), (300,), (3, 7)])
def test_a_plain_call_reads_neither_its_queries_nor_its_result(shape):
    clf = classifier()
    x = X[: np.prod(shape)].reshape(*shape, 4)
    expected = np.asarray(clf.predict_proba(x))
    x = jax.device_put(x)
    with fetches() as shapes, jax.transfer_guard_device_to_host("disallow"):
        result = clf.predict_proba(x)
    assert shapes == []
    assert_allclose(result, expected, rtol=1e-5)


def test_host_input_of_new_lengths_compiles_nothing(compilations):
    clf = classifier()
    clf.predict_proba(X[:20])
    compilations.clear()
    for length in (7, 21, 40):
        clf.predict_proba(X[:length])
    assert compilations == []


def test_samples_are_checked_and_prepared_without_a_copy_on_the_host():
    arrays = jax.device_put((POINTS, np.int32(LABELS), np.ones(90, "f4"), X))
    with fetches() as shapes:
        samples = ol.Samples(arrays[0], arrays[1], weights=arrays[2])
        probabilities = ol.Classifier(ol.Wasserstein([0.1, 0.2, 0.3]), samples).predict_proba(
            arrays[3]
        )
    assert shapes
    assert max(map(np.prod, shapes)) <= 3
    assert_allclose(probabilities, classifier().predict_proba(X), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": np.float32([[0], [np.inf]])}, "row 1 holds"),
        ({"labels": np.float32([0, 0.5])}, r"labels\[1\] is 0.5"),
        ({"labels": np.int32([0, 2])}, "below num_classes=2"),
        ({"weights": np.float32([1, -1])}, r"weights\[1\] is -1"),
        ({"weights": np.float32([0, 0])}, "all zero"),
    ],
)
def test_a_bad_device_array_still_gets_its_error(arguments, message):
    good = {"points": np.zeros((2, 1), "f4"), "labels": np.int32([0, 1])}
    with pytest.raises(ValueError, match=message):
        ol.Samples(**jax.device_put(good | arguments), num_classes=2)


def test_batches_on_a_device_are_not_fetched():
    clf = classifier()
    batches = [X[:10], jax.device_put(X[10:100]), X[100:103], jax.device_put(X[103:])]
    for x in (batches, jax.device_put(X)):
        with fetches() as shapes:
            probabilities = ol.predict_batches(clf, x, batch_size=64)
        assert shapes
        assert [shape for shape in shapes if shape[1:] == (4,)] == []
        assert_allclose(probabilities, clf.predict_proba(X), rtol=1e-5)


def test_batches_are_read_ahead_of_the_results():
    clf, results_before_reading = classifier(), []
    clf.predict_proba(X)

    def batches():
        for start in range(0, 80, 16):
            results_before_reading.append(shapes.count((16, 3)))
            yield X[start : start + 16]

    with fetches() as shapes:
        ol.predict_batches(clf, batches(), batch_size=16)
    assert results_before_reading == [0, 0, 0, 1, 2]


CHANGES = {
    "add_samples": lambda clf: ol.add_samples(clf, X[:2], [0, 3]),
    "remove_samples": lambda clf: ol.remove_samples(clf, [0]),
    "tune": lambda clf: ol.tune(clf, steps=3).classifier,
    "grid_search": lambda clf: ol.grid_search(clf, [0.1, 0.2], folds=2).classifier,
    "conformal": lambda clf: ol.conformal(clf, X[:20], np.arange(20) % 3),
    "prepare": ol.prepare,
    "fit": lambda clf: ol.fit(clf.samples.points, LABELS),
}


@pytest.mark.devices(2)
@pytest.mark.parametrize("name", CHANGES)
def test_a_model_stays_on_its_device(name):
    device = jax.devices()[1]
    model = CHANGES[name](jax.device_put(classifier(), device))
    assert {d for leaf in jax.tree.leaves(model) for d in leaf.devices()} == {device}
    answer = model.p_value(X[:3]) if name == "conformal" else model.logits(X[:3])
    assert answer.devices() == {device}


def test_what_is_learned_does_not_depend_on_the_platform(monkeypatch, request):
    """With this many rows, a step holds only some of them, and its batch has padding."""
    if jax.default_backend() != "cpu":
        pytest.skip("it compares the two paths on a CPU")
    points, labels = blobs(0, 1100, 3, 2)
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(points, labels))
    on_accelerator = ol.tune(clf, learn="temperature", steps=4).losses
    monkeypatch.delenv("OPTLIK_JAX_AS_ACCELERATOR")
    request.getfixturevalue("nothing_compiled")
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(points, labels))
    assert_allclose(on_accelerator, ol.tune(clf, learn="temperature", steps=4).losses, 1e-3)


def test_subnormal_weights_are_not_taken_for_zeros():
    samples = ol.Samples([0.0, 1.0], weights=np.float32([1e-40, 1e-40]))
    assert ol.likelihood(ol.Wasserstein(0.25), samples, 0.0) == pytest.approx(0.75)
