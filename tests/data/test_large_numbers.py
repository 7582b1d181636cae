"""Large offsets and whole numbers keep their digits, on every platform. The oracle is Python's."""

import io
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import polars

import optlik_jax as ol
from optlik_jax._src.arguments.exact import TwoFloats

pytestmark = pytest.mark.brief_fits
STEPS = np.arange(100)
Y = STEPS // 10 % 2


def as_fractions(numbers):
    return [Fraction(high) + Fraction(low) for high, low in zip(*numbers, strict=True)]


@pytest.mark.parametrize("dtype", [np.int64, np.uint64, object])
def test_differences_of_any_integers_are_exact(dtype):
    limits = np.iinfo(np.uint64 if dtype == np.uint64 else np.int64)
    draws = np.random.default_rng(0).integers(limits.min, limits.max, 200, limits.dtype)
    a = np.array([limits.min, limits.max, *draws.tolist()], dtype)
    differences = TwoFloats.of(a).minus(TwoFloats.of(a[::-1]))
    assert as_fractions(differences) == [int(i) - int(j) for i, j in zip(a, a[::-1], strict=True)]
    assert TwoFloats.of(a).array().tolist() == a.tolist()


def test_no_module_needs_a_float_wider_than_float64():
    sources = Path(ol.__file__).parent.rglob("*.py")
    assert not [path.name for path in sources if "longdouble" in path.read_text()]


@pytest.mark.parametrize("big", [2**62, -(2**62), 2**63 + 5, 10**20])
def test_neighbouring_integers_differ_beside_floats(big):
    rows = [[big, 0.5], [big + 1, 0.5]]
    for points in rows, np.array(rows, object), pd.DataFrame(rows):
        assert_allclose(ol.likelihood(ol.Wasserstein(0.25), points, rows[:1]), 0.75)


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda columns: polars().DataFrame(columns)])
def test_a_table_of_large_integers_acts_as_the_small_one(frame):
    def table(offset):
        times = [None if step == 50 else offset + step for step in STEPS.tolist()]
        column = pd.array(times, "Int64") if frame is pd.DataFrame else times
        return frame({"t": column, "city": ["York", "Bath"] * 50, "x": np.sin(STEPS)})

    large, small = table(2**62), table(0)
    clf = ol.fit(large[:90], Y[:90])
    expected = ol.fit(small[:90], Y[:90])
    ol.save(file := io.BytesIO(), ol.add_samples(clf, large[90:], Y[90:]))
    clf = ol.load(io.BytesIO(file.getvalue()))
    expected = ol.add_samples(expected, small[90:], Y[90:]).predict_proba(small)

    assert clf.encode(large)[:3, 0].tolist() == [2**62, 2**62 + 1, 2**62 + 2]
    assert_allclose(clf.predict_proba(large), expected, atol=0.02)
    assert_array_equal(clf.predict_proba(clf.encode(large)), clf.predict_proba(large))
    assert_allclose(ol.predict_batches(clf, large, batch_size=16), expected, atol=0.02)


def test_queries_that_jit_has_blurred_are_refused():
    frame = pd.DataFrame({"x": np.sin(STEPS), "t": 1.7e9 + STEPS})
    clf = ol.Classifier(ol.Wasserstein(0.01), ol.Samples(frame, Y))
    rows = clf.encode(frame)
    assert_array_equal(clf.predict(rows), Y)
    for call in jax.jit(clf.predict), lambda x: clf.predict(x.astype(np.float32)):
        with pytest.raises(ValueError, match=r"feature 1 lies near 1.7e.09.*Subtract the offset"):
            call(rows)
    with pytest.raises(ValueError, match="Subtract the offset"):
        jax.jit(ol.PreparedClassifier.predict)(ol.prepare(clf), rows)

    latitudes = ol.Samples(51.5 + 1e-4 * STEPS, Y)
    assert latitudes.recentring is not None
    near = ol.Classifier(clf.method, latitudes)
    assert jax.jit(ol.Classifier.predict)(near, 51.505) == near.predict(51.505)
