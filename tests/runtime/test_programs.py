"""A program that runs for long compiles seldom, and lets old programs go."""

import functools
import gc
import runpy
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs, greedy
from scipy.spatial.distance import cdist

import optlik_jax as ol
from optlik_jax._src.core import programs

X, Y = blobs(0, 120, 3, 40)


def classifier(num_classes, method=None):
    method = method or ol.Wasserstein(np.linspace(0.2, 0.6, num_classes))
    return ol.Classifier(method, ol.Samples(X[num_classes > Y], Y[num_classes > Y]))


def use_every_way(clf):
    clf.predict(X[:1])
    ol.predict_batches(clf, X[:16])
    ol.likelihood(clf.method, clf.samples, X[:1])
    return jax.device_get(ol.support(clf, X[:1], k=1).rows)


@pytest.mark.cpu
def test_nearby_numbers_of_classes_compile_nothing(compilations):
    use_every_way(clf := classifier(33))
    compilations.clear()
    for label in range(33, 40):
        clf = ol.add_samples(clf, X[:1], [label])
        assert use_every_way(clf)[0, -1, 0] == len(clf.samples.points) - 1
    assert not compilations


@pytest.mark.parametrize("num_rows", [1, 5, 16])
def test_spare_classes_change_no_answer(num_rows):
    clf, x = classifier(33), X[:num_rows] + np.float32(0.1)
    radii = np.asarray(clf.method.radius)
    distances = [cdist(x, X[label == Y], "cityblock") for label in range(33)]
    expected = np.transpose(
        [[greedy(d, r, np.ones(3)) for d in rows] for rows, r in zip(distances, radii, strict=True)]
    )
    assert_allclose(ol.likelihood(clf.method, clf.samples, x), expected, rtol=1e-5)
    assert_allclose(clf.predict_proba(x), expected / expected.sum(1, keepdims=True), rtol=1e-5)
    assert_array_equal(clf.predict(x), expected.argmax(1))
    assert ol.prepare(clf).prior.shape == (33,)


@pytest.mark.parametrize("method", [ol.Kernel(1.0), ol.Gaussian(0.1, 0.1), ol.KL(0.0)])
def test_other_methods_answer_as_without_spare_classes(method):
    clf, x = classifier(9, method), np.r_[X[:15], [[np.nan, 0, 0]]].astype(np.float32)
    assert_allclose(clf.logits(x), ol.prepare(clf).logits(x), rtol=1e-4)


def count_maps():
    gc.collect()
    return Path("/proc/self/maps").read_text().count("\n")


WORK = {
    "optimisers": lambda n: ol.tune(classifier(2), optimizer=optax.sgd(1 / n), steps=1),
    "models that are kept": lambda n: kept_after_a_call(
        ol.Classifier(ol.Moment(), ol.Samples(np.eye(2, n), [0, 1]))
    ),
    "shapes": lambda n: ol.posterior(np.zeros(n)),
}


def kept_after_a_call(clf):
    clf.predict(np.zeros(clf.samples.points.shape[1]))
    return clf


@pytest.mark.cpu
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it counts Linux's memory maps")
@pytest.mark.parametrize("name", WORK)
def test_old_programs_give_their_memory_maps_back(name, monkeypatch):
    # A smaller cache fills sooner.
    monkeypatch.setattr(programs, "_program", functools.lru_cache(1)(programs._program.__wrapped__))
    kept = [WORK[name](2)]
    before = count_maps()
    kept += [WORK[name](n) for n in range(3, 6)]
    assert count_maps() - before < 10


def test_a_few_dozen_programs_are_kept():
    """The suite may keep more than a user's process does, so this loads the module afresh."""
    cache = runpy.run_path(programs.__file__)["_program"]
    assert 12 <= cache.cache_parameters()["maxsize"] <= 60
