"""A bank that is split over devices is tuned as the whole one is."""

import contextlib

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol
from optlik_jax._src.tuning import held_out

pytestmark = pytest.mark.devices(4)
POINTS, LABELS = blobs(0, 250, 3, 3, separation=1.0)
X, Y, NEW = POINTS[:190], LABELS[:190], (POINTS[190:], LABELS[190:])
SAMPLES = ol.Samples(X, Y, weights=np.linspace(1, 2, 190))
LEARN = ("radius", "temperature", "prior")
CLF = ol.Classifier(ol.Wasserstein(np.full(3, 0.1)), SAMPLES)


def mesh():
    explicit = (jax.sharding.AxisType.Explicit,)
    return jax.make_mesh((4,), ("d",), axis_types=explicit, devices=jax.devices()[:4])


def split(clf):
    return ol.shard(clf, mesh(), samples="d")


@pytest.mark.parametrize("method", [CLF.method, ol.Kernel(1.0), ol.Gaussian(0.1)], ids=repr)
def test_leave_one_out(method):
    clf, rows = ol.Classifier(method, SAMPLES), np.arange(0, 190, 7)
    expected = clf.leave_one_out_logits(rows)
    assert_allclose(split(clf).leave_one_out_logits(rows), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("validation", "is_set"), [(None, False), (NEW, False), (None, True)])
def test_tune_reaches_the_whole_models_loss(validation, is_set):
    options = {"learn": LEARN, "validation": validation, "steps": 20}
    whole = ol.tune(CLF, **options)
    with jax.set_mesh(mesh()) if is_set else contextlib.nullcontext():
        tuned, losses = ol.tune(split(CLF), **options)
        assert_allclose(losses, whole.losses, rtol=2e-3)
        assert tuned.samples.points.addressable_shards[0].data.shape == (48, 3)
        assert_allclose(tuned.predict_proba(X), whole.classifier.predict_proba(X), atol=1e-2)


def test_only_some_rows_are_read(monkeypatch):
    monkeypatch.setattr(held_out, "_SPLIT_ROWS", (50, 50))
    rows = held_out.leave_one_out_rows(CLF.method, split(CLF).samples)
    assert len(rows.x) == 50
    assert_allclose(rows.x, X[rows.positions])


def test_copies_and_own_rows_are_found_across_devices():
    twice = ol.Classifier(CLF.method, ol.Samples(np.tile(X, (2, 1)), np.tile(Y, 2)))
    assert_allclose(ol.tune(split(twice), steps=0).losses, ol.tune(twice, steps=0).losses, 1e-4)
    with pytest.raises(ValueError, match="among the model's own samples"):
        ol.tune(split(CLF), validation=(X, Y))


def test_build_is_an_argument_for_every_kind_of_model():
    rows = np.arange(0, 190, 3)

    @jax.jit
    @jax.value_and_grad
    def loss(params, build):
        logits = build(params).leave_one_out_logits(rows)
        return optax.softmax_cross_entropy_with_integer_labels(logits, Y[rows]).mean()

    results = []
    for model in CLF, ol.prepare(CLF), split(CLF):
        params, build = ol.trainable(model, LEARN)
        params = jax.tree.map(lambda leaf: leaf + 0.1, params)
        assert type(build(params)) is type(model)
        assert any(leaf is model.samples.points for leaf in jax.tree.leaves(build))
        results.append(np.hstack(jax.tree.leaves(jax.device_get(loss(params, build)))))
    assert_allclose(results[1:], results[:1] * 2, rtol=1e-3, atol=1e-5)
    with pytest.raises(TypeError, match="metric is frozen"):
        ol.trainable(ol.prepare(CLF), "metric")
