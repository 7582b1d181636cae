import functools
import pickle
import subprocess
import sys

import chex
import equinox as eqx
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs

import optlik_jax as ol

POINTS, LABELS = blobs(0, 60, 5, 3)
X = POINTS[:7] + np.float32(0.3)
METHODS = {
    "Wasserstein": lambda: ol.Wasserstein([0.2, 0.3, 0.4], ol.Cosine(np.arange(1, 6))),
    "Kernel": lambda: ol.Kernel(1.0, metric=ol.L2(np.ones(5))),
    "Moment": lambda: ol.Moment(0.1),
}


def classifier(name="Wasserstein"):
    return ol.Classifier(METHODS[name](), ol.Samples(POINTS, LABELS), temperature=0.5)


def score(model, x):
    return jax.nn.log_softmax(model.logits(x))[:, 0].sum()


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
def test_as_an_argument_it_gives_the_same_answers(jit):
    clf = classifier()
    found = jit(lambda ready, x: ready.predict_proba(x))(ol.prepare(clf), X)
    assert_allclose(found, clf.predict_proba(X), rtol=1e-5)


@pytest.mark.kernel
def test_as_an_argument_it_builds_no_index():
    def program(model):
        return jax.jit(score).lower(model, X).as_text()

    assert "build_index" in program(classifier())
    assert "build_index" not in program(ol.prepare(classifier()))


@pytest.mark.parametrize("name", METHODS)
def test_gradients_are_those_of_the_classifier_or_zero_for_what_is_frozen(name):
    clf, gradient = classifier(name), jax.jit(jax.grad(score, (0, 1), allow_int=True))
    (ours, to_x), (usual, expected) = gradient(ol.prepare(clf), X), gradient(clf, X)
    chex.assert_trees_all_close(
        (to_x, ours.prior, ours.temperature, getattr(ours.method, "radius", 0)),
        (expected, usual.prior, usual.temperature, getattr(usual.method, "radius", 0)),
        rtol=1e-3,
    )
    frozen = ours.samples.points, ours.preparation, getattr(ours.method, "metric", None)
    assert not any(leaf.any() for leaf in jax.tree.leaves(frozen) if leaf.dtype == np.float32)
    assert usual.samples.points.any()


def test_inside_a_trace_only_the_frozen_parts_refuse_derivatives():
    def value(radius, points, wrap=ol.prepare):
        return score(wrap(ol.Classifier(ol.Wasserstein(radius), ol.Samples(points, LABELS))), X)

    expected = jax.grad(value)(0.3, POINTS, lambda clf: clf)
    assert_allclose(jax.jit(jax.grad(value))(0.3, POINTS), expected, rtol=1e-4)
    with pytest.raises(TypeError, match="freezes the samples"):
        jax.grad(value, 1)(0.3, POINTS)


@pytest.mark.devices(2)
def test_it_goes_through_orbax_and_between_devices(tmp_path):
    ready = ol.prepare(clf := classifier())
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "ready", ready)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(
            tmp_path / "ready", jax.tree.map(jax.numpy.zeros_like, ready)
        )
    assert_array_equal(restored.logits(X), clf.logits(X))
    moved = jax.device_put(ready, jax.devices()[1]).logits(X)
    assert moved.devices() == {jax.devices()[1]}
    assert_array_equal(moved, clf.logits(X))


@pytest.mark.parametrize("name", ["Wasserstein", "Moment"])
def test_batches_and_guards_take_a_prepared_model(name):
    clf = classifier(name)
    prepared = ol.prepare(clf)
    assert isinstance(prepared, ol.PreparedClassifier)
    assert_array_equal(ol.predict_batches(prepared, X), ol.predict_batches(clf, X))
    x, y = blobs(1, 50, 5, 3)
    guard, expected = ol.conformal(prepared, x, y), ol.conformal(clf, x, y)
    assert_array_equal(guard.predict_set(X, 0.3), expected.predict_set(X, 0.3))
    assert_allclose(jax.jit(ol.Conformal.p_value)(guard, X), expected.p_value(X))


def test_support_takes_a_prepared_model():
    clf = classifier()
    chex.assert_trees_all_close(
        jax.jit(ol.support)(ol.prepare(clf), X), ol.support(clf, X), rtol=1e-5
    )


def test_a_prepared_model_is_pickled_and_saved_whole(tmp_path):
    prepared = ol.prepare(clf := classifier())
    copy = pickle.loads(pickle.dumps(prepared))
    chex.assert_trees_all_equal(copy, prepared)
    ol.save(tmp_path / "model.npz", prepared)
    chex.assert_trees_all_equal(ol.load(tmp_path / "model.npz"), clf)


def test_a_prepared_model_says_that_it_cannot_be_changed():
    with pytest.raises(TypeError, match="prepared, so it can only predict"):
        ol.add_samples(ol.prepare(classifier()), X[:1], [0])


WITHOUT_THE_PACKAGE = """
import sys, jax, numpy as np
program, x = jax.export.deserialize(bytearray(open("program", "rb").read())), np.load("x.npy")
np.savez("found", *(program.call(x[:count]) for count in (1, 7, 5000)))
assert "optlik_jax" not in sys.modules
"""


@pytest.mark.processes
@pytest.mark.parametrize("name", METHODS)
def test_an_export_takes_any_number_of_rows_with_no_package(name, tmp_path):
    clf, x = classifier(name), blobs(1, 5000, 5, 3)[0]
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 5"), "float32")
    exported = jax.export.export(jax.jit(clf.logits), platforms=["cpu", "cuda", "tpu"])(rows)
    (tmp_path / "program").write_bytes(exported.serialize())
    np.save(tmp_path / "x.npy", x)
    subprocess.run([sys.executable, "-c", WITHOUT_THE_PACKAGE], cwd=tmp_path, check=True)
    for found, count in zip(np.load(tmp_path / "found.npz").values(), (1, 7, 5000), strict=True):
        assert_allclose(found, clf.logits(x[:count]), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", METHODS)
def test_donating_a_prepared_model_leaves_the_classifier_and_its_cache(name):
    expected = (clf := classifier(name)).logits(X)
    prepared = ol.prepare(clf)
    jax.jit(lambda model: model, donate_argnums=0)(prepared)
    assert prepared.prior.is_deleted()
    for model in clf, ol.prepare(clf):
        assert_array_equal(model.logits(X), expected)


TEMPLATES = {
    **{name: functools.partial(classifier, name) for name in METHODS},
    "a tree": lambda: ol.Classifier(ol.Wasserstein(0.1), ol.Samples(*blobs(0, 2100, 5, 9))),
    "an offset": lambda: ol.Classifier(
        ol.Wasserstein(0.1), ol.Samples(1e9 + X.astype(float), LABELS[:7])
    ),
    "split samples": lambda: ol.shard(
        classifier(), jax.sharding.Mesh(np.array(jax.devices()), ("d",)), samples="d"
    ),
}


@pytest.mark.parametrize("name", TEMPLATES)
def test_eval_shape_gives_the_real_shapes(name):
    clf = TEMPLATES[name]()
    chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(ol.prepare, clf), ol.prepare(clf))


def test_a_model_that_jit_prepared_answers_and_is_restored_from_its_shapes(tmp_path):
    prepared = jax.jit(ol.prepare)(clf := classifier())
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", prepared)
    restored = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", jax.eval_shape(ol.prepare, clf))
    assert_allclose(restored.logits(X), clf.logits(X), rtol=1e-5)
