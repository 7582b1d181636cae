"""`top_k`, and models most of whose classes have no samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs

import optlik_jax as ol
from optlik_jax._src.grouping import present

POINTS, LABELS = blobs(0, 420, 5, 12)
X, Y, QUERIES = POINTS[:400], LABELS[:400], POINTS[400:].copy()
QUERIES[3] = np.nan
CLF = ol.Classifier(ol.Wasserstein(0.1, ol.L2()), ol.Samples(X, Y), temperature=0.2)


def assert_is_top_k(actual, probabilities, k):
    expected = jax.lax.top_k(jnp.asarray(probabilities), k)
    assert_allclose(actual[0], expected[0], rtol=1e-4, atol=1e-7)
    assert_array_equal(actual[1], expected[1])


@pytest.mark.devices(2)
def test_top_k_of_every_kind_of_model():
    probabilities = CLF.predict_proba(QUERIES)
    mesh = jax.sharding.Mesh(jax.devices()[:2], "d")
    sharded = [ol.shard(CLF, mesh, **{axis: "d"}) for axis in ("queries", "samples")]
    for model in CLF, ol.prepare(CLF), *sharded:
        assert_is_top_k(model.top_k(QUERIES, 3), probabilities, 3)
        assert_is_top_k(jax.jit(lambda m, x: m.top_k(x, 12))(model, QUERIES), probabilities, 12)
    assert_is_top_k(CLF.top_k(QUERIES[0], 2), probabilities[0], 2)
    with pytest.raises(ValueError, match="k is 13, but there are only 12 classes"):
        CLF.top_k(QUERIES, 13)


def test_top_k_in_batches():
    probabilities = CLF.predict_proba(QUERIES)
    out = np.empty((20, 3), np.float32), np.empty((20, 3), np.int64)
    for x, options in (
        (QUERIES, {}),
        (iter([QUERIES[:7], QUERIES[7:]]), {}),
        (QUERIES, {"out": out}),
    ):
        result = ol.predict_batches(CLF, x, top_k=3, batch_size=16, **options)
        assert_is_top_k(result, probabilities, 3)
    assert result[1] is out[1]
    assert [part.shape for part in ol.predict_batches(CLF, [], top_k=3)] == [(0, 3), (0, 3)]
    with pytest.raises(TypeError, match="a pair of arrays"):
        ol.predict_batches(CLF, QUERIES, top_k=3, out=out[0])


def answers(points, labels, radius, prior, method=ol.Wasserstein):
    samples = ol.Samples(points, labels, num_classes=len(prior))
    clf = ol.Classifier(method(radius), samples, prior, 0.3)
    return {
        "likelihood": ol.likelihood(clf.method, samples, QUERIES),
        "logits": clf.logits(QUERIES),
        "probabilities": clf.predict_proba(QUERIES),
        "best": clf.predict(QUERIES),
        "top": clf.top_k(QUERIES, 15),
    }


def with_and_without_narrowing(function, monkeypatch):
    narrowed = function()
    monkeypatch.setattr(present, "_sizes", lambda *_: [])
    jax.clear_caches()
    whole = function()
    monkeypatch.undo()
    jax.clear_caches()
    for a, b in zip(jax.tree.leaves(narrowed), jax.tree.leaves(whole), strict=True):
        assert_allclose(a, b, rtol=1e-4, atol=1e-6)


def spread_labels(num_present, num_classes, seed=0):
    rng = np.random.default_rng(seed)
    return rng.choice(num_classes, num_present, replace=False)[np.arange(400) % num_present]


def test_absent_classes_change_no_answer(monkeypatch):
    """Each number of present classes takes another branch. At a radius of 0 the prior decides."""
    rng = np.random.default_rng(0)
    prior = rng.random(700).astype(np.float32)
    radii = rng.uniform(0.05, 0.2, 700).astype(np.float32)

    def run():
        traced = jax.jit(lambda *arguments: answers(*arguments))
        cases = [(spread_labels(n, 700), r) for n in (12, 64, 65, 400) for r in (radii, 0 * radii)]
        cases.append(
            (np.where(np.arange(400) == 5, 700, cases[0][0]), radii)
        )  # It is out of range.
        return [traced(X, labels, radius, prior) for labels, radius in cases]

    with_and_without_narrowing(run, monkeypatch)


@pytest.mark.parametrize("method", [ol.Wasserstein(0.1), ol.Kernel(1.0), ol.Moment(0.1)], ids=repr)
def test_prepared_samples_are_narrowed_too(method):
    columns = np.sort(spread_labels(12, 2000)[:12])
    few = ol.Classifier(method, ol.Samples(X, Y))
    many = ol.Classifier(method, ol.Samples(X, columns[Y], num_classes=2000))
    probabilities = np.asarray(many.predict_proba(X[:9] + 0.1))
    assert_allclose(probabilities[:, columns], few.predict_proba(X[:9] + 0.1), rtol=1e-4, atol=1e-7)
    assert not np.delete(probabilities, columns, 1).any()


def test_a_head_with_absent_classes_has_the_gradients_of_the_present():
    columns = np.sort(spread_labels(12, 2000)[:12])

    def gradients(labels, num_classes):
        def best(points, labels):
            head = ol.few_shot(ol.Samples(points, labels, num_classes=num_classes))
            return jnp.log(head.top_k(POINTS[400:], 2)[0][:, 1]).sum()

        return jax.jit(jax.grad(best))(X, labels)

    expected = gradients(Y, 12)
    assert_allclose(gradients(columns[Y], 2000), expected, atol=1e-3 * np.abs(expected).max())


def test_a_million_classes():
    labels = np.array([0, 128_255, 999_999])[Y % 3]
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(X, labels))
    assert_array_equal(clf.top_k(X[:20], 1)[1][:, 0], labels[:20])
    with pytest.raises(ValueError, match="the limit is 1,000,000"):
        ol.Samples(X, labels + 1)
