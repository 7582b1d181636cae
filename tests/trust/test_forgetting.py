"""No cell of a removed row can be read from the model."""

import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import blobs

import optlik_jax as ol
from optlik_jax._src.core.pytree import replace

POINTS, Y = blobs(0, 300, 3, 2, separation=2)
SECRET = "Zanzibar"
EXTREME = 9876.5


def numbers_in(model):
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(model)])


@pytest.fixture(scope="module")
def frame():
    frame = pd.DataFrame(POINTS, columns=list("abc")).assign(city=np.array(["x", "y"])[Y])
    frame.loc[:3, "city"] = SECRET
    frame.loc[0, "a"] = EXTREME
    return frame


def test_a_level_and_an_extreme_value_go_with_their_rows(frame):
    clf = ol.fit(frame, Y)
    smaller = ol.remove_samples(clf, np.arange(4))
    for model, is_there in (clf, True), (smaller, False):
        ol.save(file := io.BytesIO(), model)
        assert (SECRET.encode("utf-32-le") in file.getvalue()) == is_there
        assert (SECRET.encode() in pickle.dumps(model)) == is_there
        assert (np.abs(numbers_in(model.method) - EXTREME) < 10).any() == is_there
    assert np.mean(smaller.predict(frame[4:]) == clf.predict(frame[4:])) > 0.98


def test_no_landmark_lies_at_a_removed_row():
    x = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    y = np.sin(4 * x[:, 0]) * np.sin(4 * x[:, 1]) > 0
    clf = ol.fit(x, y)
    metric = clf.method.metric
    assert metric.landmarks is not None

    @jax.numpy_rank_promotion("allow")
    def gaps(metric, rows):
        places = np.asarray(metric.columns.expand(rows.astype(np.float32)).smooth * metric.widths)
        return np.abs(places[:, None] - np.asarray(metric.landmarks)).max(2).min(1)

    removed = np.flatnonzero(gaps(metric, x) < 1e-4)[:20]
    assert len(removed) == 20
    smaller = ol.remove_samples(clf, removed)
    assert gaps(smaller.method.metric, x[removed]).min() > 1e-3
    same_rows = replace(smaller, method=clf.method)
    assert np.mean(smaller.predict(x) == same_rows.predict(x)) > 0.97


def test_an_origin_is_not_a_removed_row():
    x = 1.7e9 + np.array([0.0, 10, 37, 40, 50])
    clf = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(x, [0, 0, 1, 1, 1]))
    for row in range(5):
        origin = np.asarray(ol.remove_samples(clf, row).samples.recentring.origin, float).sum()
        assert origin != x[row]
