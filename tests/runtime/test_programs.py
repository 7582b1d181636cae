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
from optlik_jax._src.staging import programs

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
    for name_of_cache in "_programs", "_cheap_programs":
        monkeypatch.setattr(programs, name_of_cache, functools.lru_cache(1)(programs._new_program))
    kept = [WORK[name](2)]
    before = count_maps()
    kept += [WORK[name](n) for n in range(3, 6)]
    assert count_maps() - before < 10


@pytest.fixture
def a_users_caches(monkeypatch):
    """The suite may keep more programs than a user's process does, so this loads them afresh."""
    fresh = runpy.run_path(programs.__file__)
    for name in "_programs", "_cheap_programs":
        monkeypatch.setattr(programs, name, fresh[name])


@pytest.mark.usefixtures("a_users_caches")
def test_cheap_programs_displace_neither_a_model_nor_each_other(compilations):
    clf = ol.Classifier(ol.Moment(), ol.Samples(np.eye(2), [0, 1]))

    def one_round():
        clf.predict(np.zeros(2))
        for length in range(1, 50):
            ol.posterior(np.zeros((length, 2)))

    one_round()
    compilations.clear()
    one_round()
    assert compilations == []


@pytest.mark.usefixtures("a_users_caches")
@pytest.mark.parametrize("jit", [programs.bounded_jit, programs.cheap_jit])
def test_only_the_programs_that_were_used_last_are_kept(jit):
    traces = []
    record = jit("number")(lambda number: traces.append(number))
    for number in [*range(300), 299, 280, 0]:
        jax.eval_shape(functools.partial(record, number))
    assert traces == [*range(300), 0]
