import jax
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose
from oracles import blobs, greedy

import optlik_jax as ol

pytestmark = pytest.mark.devices(4)
POINTS, LABELS = blobs(0, 103, 3, 3)
ORDER = np.argsort(LABELS)  # So that shards lack classes.
SAMPLES = ol.Samples(POINTS[ORDER].round(), LABELS[ORDER], weights=np.linspace(0, 2, 103))
X = np.r_[POINTS[:10].round(), np.full((1, 3), np.nan, np.float32)]
RADII = np.float32([0.05, 0.3, 0.1])


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))


@pytest.mark.parametrize(
    ("queries", "samples", "kind"),
    [
        (("a", "b"), None, AxisType.Explicit),
        (None, ("a", "b"), AxisType.Auto),
        ("a", "b", AxisType.Explicit),
    ],
)
def test_values_and_radius_gradients_equal_one_device(queries, samples, kind):
    def run(radii, place):
        probabilities = place(ol.Classifier(ol.Wasserstein(radii), SAMPLES)).predict_proba(X)
        return probabilities[:10, 0].sum(), probabilities

    def sharded(clf):
        return ol.shard(clf, mesh(kind), queries=queries, samples=samples)

    actual, expected = (
        jax.grad(run, has_aux=True)(RADII, place) for place in (sharded, lambda clf: clf)
    )
    assert_allclose(actual[0], expected[0], rtol=1e-4)
    assert_allclose(actual[1], expected[1], rtol=1e-5)


@pytest.mark.parametrize("method", [ol.Kernel(1.0), ol.Hellinger(0.1), ol.Moment()])
def test_other_methods(method):
    clf = ol.Classifier(method, SAMPLES)
    sharded = ol.shard(clf, mesh(AxisType.Explicit), queries="a", samples="b")
    assert_allclose(ol.predict_batches(sharded, X), clf.predict_proba(X), rtol=1e-4)


def test_samples_are_never_gathered():
    clf = ol.Classifier(ol.Wasserstein(RADII), SAMPLES)
    sharded = ol.shard(clf, mesh(), samples=("a", "b"))
    assert {part.data.shape for part in sharded.samples.points.addressable_shards} == {(26, 3)}
    program = jax.jit(lambda clf, x: clf.predict(x)).lower(sharded, X).compile().as_text()
    assert "all-reduce" in program
    assert "all-gather" not in program
    with pytest.raises(ValueError, match="split over devices"):
        sharded.leave_one_out_logits()


def test_local_samples_in_one_process_keep_timestamps_and_moments():
    samples = ol.Samples(POINTS + np.array([1.7e9, 0, 0]), LABELS)
    sharded = ol.shard_local(ol.Moment(), samples, mesh(), samples="a")
    expected = ol.Classifier(ol.Moment(), ol.Samples(POINTS, LABELS)).predict_proba(X)
    assert_allclose(sharded.predict_proba(X + np.array([1.7e9, 0, 0])), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "Name an axis"),
        ({"queries": "c"}, "'a', 'b'"),
        ({"queries": "a", "samples": "a"}, "twice"),
    ],
)
def test_errors(axes, message):
    with pytest.raises(ValueError, match=message):
        ol.shard(ol.Classifier(ol.Moment(), SAMPLES), mesh(), **axes)


@pytest.mark.parametrize("solver", ["auto", "sort", "greedy", "fused"])
def test_split_samples_on_both_sides_of_the_shortlist(solver):
    points, labels = blobs(1, 9000, 3, 2)
    for radius in (0.001, 1.0):
        clf = ol.Classifier(
            ol.Wasserstein(radius, solver=solver), ol.Samples(points, labels), [1, 1]
        )
        logits = ol.shard(clf, mesh(), samples="a").logits(X[:4])
        distances = np.abs(X[:4, None] - points).sum(-1)
        expected = [
            [greedy(d[labels == c], radius, np.ones(4500)) for c in (0, 1)] for d in distances
        ]
        assert_allclose(2 * np.exp(logits), expected, rtol=1e-4)


@pytest.mark.parametrize("shape", [(37,), (36,), (3, 5)])
def test_host_queries_of_any_shape_over_split_queries(shape):
    points, labels = blobs(0, 24, 3, 2)
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(points, labels))
    x = np.random.default_rng(0).normal(size=(*shape, 3))
    sharded = ol.shard(clf, jax.make_mesh((4,), ("q",)), queries="q")
    assert_allclose(sharded.predict_proba(x), clf.predict_proba(x), rtol=1e-5)


def test_a_model_with_split_queries_can_be_tuned_explained_and_saved(tmp_path):
    clf = ol.Classifier(ol.Wasserstein(RADII), SAMPLES)
    sharded, plain = (ol.tune(c, steps=2) for c in (ol.shard(clf, mesh(), queries="a"), clf))
    assert_allclose(sharded.classifier.logits(X), plain.classifier.logits(X), rtol=1e-4)
    assert_allclose(*(ol.support(r.classifier, X).masses for r in (sharded, plain)), rtol=1e-4)
    ol.save(tmp_path / "model.npz", sharded.classifier)
    assert_allclose(
        ol.load(tmp_path / "model.npz").logits(X), plain.classifier.logits(X), rtol=1e-4
    )
