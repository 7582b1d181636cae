import numpy as np
import pytest
from numpy.lib.format import open_memmap
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol

CLASSIFIER = ol.Classifier(ol.Wasserstein(0.1), ol.Samples(*blobs(0, 50, 3, 2)))
X = blobs(1, 200, 3, 2)[0]


@pytest.fixture(scope="module")
def expected():
    return np.asarray(CLASSIFIER.predict_proba(X))


def predict(x, **options):
    return ol.predict_batches(CLASSIFIER, x, batch_size=32, **options)


def test_uneven_batches_compile_one_shape(expected, compilations):
    assert_allclose(predict(np.split(X, [1, 1, 8, 100, 133])), expected, rtol=1e-5)
    assert len(compilations) <= 1
    assert_allclose(predict(X.tolist()), expected, rtol=1e-5)
    assert predict([]).shape == predict(X[:0]).shape == (0, 2)


def test_a_producer_may_reuse_its_buffer(expected):
    def reusing():
        buffer = np.empty((10, 3), np.float32)
        for batch in np.split(X, 20):
            buffer[:] = batch
            yield buffer

    assert_allclose(predict(reusing(), out=np.empty((300, 2))), expected, rtol=1e-5)


def test_memory_mapped_input_and_output(expected, tmp_path, capsys):
    np.save(tmp_path / "x.npy", X)
    out = open_memmap(tmp_path / "out.npy", "w+", np.float32, (200, 2))
    assert predict(np.load(tmp_path / "x.npy", mmap_mode="r"), out=out, progress=True) is out
    assert_allclose(np.load(tmp_path / "out.npy"), expected, rtol=1e-5)
    assert "200/200" in capsys.readouterr().err


@pytest.mark.parametrize("bad", [X[:5, :2], X[0], [["a"] * 3], X, None, np.float32(1)])
def test_a_bad_batch_gives_its_position_and_earlier_rows_stay(bad, expected):
    out = np.zeros((200, 2))
    with pytest.raises((TypeError, ValueError), match="batch 2, which starts at row 75"):
        predict(iter([X[:70], X[70:75], bad]), out=out)
    assert_allclose(out[:75], expected[:75], rtol=1e-5)
    assert not out[75:].any()


def test_rows_stay_when_the_iterable_fails(expected):
    def failing():
        yield X[:40]
        raise OSError("disk")

    out = np.zeros((200, 2))
    with pytest.raises(OSError, match="disk"):
        predict(failing(), out=out)
    assert_allclose(out[:40], expected[:40], rtol=1e-5)


@pytest.mark.parametrize(
    ("x", "out", "message"),
    [
        (X, np.zeros((199, 2)), r"\(200, 2\)"),
        (X, np.zeros((200, 2), int), "floats"),
        (X, np.broadcast_to(0.0, (200, 2)), "read-only"),
        (X[0], None, r"\[rows, 3\]"),
        ("x.npy", None, "mmap_mode"),
    ],
)
def test_errors(x, out, message):
    with pytest.raises((TypeError, ValueError), match=message):
        predict(x, out=out)
