import io
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs

import optlik_jax as ol
from optlik_jax._src.storage.migrations import VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"
POINTS, LABELS = blobs(0, 20, 2, 2)
CLASSIFIER = ol.Classifier(ol.Wasserstein([0.1, 0.2], ol.L2([1, 2])), ol.Samples(POINTS, LABELS))
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
FUNCTIONS = {
    "own_metric": lambda p, a, b: p["layers"][0] @ jnp.abs(a - b) * p["pair"][1],
    "own_divergence": lambda t: (t - 1) ** 2,
}


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_files_predict_as_they_did_and_survive_another_save(name, tmp_path):
    """These files are permanent. Add others for a new format; never regenerate them."""
    with jax.enable_x64(name == "float64"):
        clf = ol.load(FIXTURES / f"{name}.npz", fn=FUNCTIONS.get(name))
        actual = clf.predict_proba(np.array(EXPECTED[name]["x"]))
        assert_allclose(actual, EXPECTED[name]["probabilities"], rtol=1e-4, atol=1e-8)
        ol.save(tmp_path / "again", clf)
        again = ol.load(tmp_path / "again", fn=FUNCTIONS.get(name))
    assert jax.tree.structure(again) == jax.tree.structure(clf)
    for new, old in zip(jax.tree.leaves(again), jax.tree.leaves(clf), strict=True):
        assert_array_equal(new, old, strict=True)


@pytest.mark.processes
def test_a_new_process_predicts_identically(tmp_path):
    ol.save(tmp_path / "model.npz", CLASSIFIER)
    np.save(tmp_path / "x.npy", POINTS + 0.1)
    program = "import numpy as np, optlik_jax as ol\n"
    program += "np.save('p.npy', ol.load('model.npz').predict_proba(np.load('x.npy')))"
    unoptimised = jax.config.read("jax_disable_most_optimizations")
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": str(unoptimised)}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True)
    # On a GPU, autotuning may choose other routines in each process.
    tolerance = 0 if jax.default_backend() == "cpu" else 1e-5
    assert_allclose(np.load(tmp_path / "p.npy"), CLASSIFIER.predict_proba(POINTS + 0.1), tolerance)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "model.npz"
    ol.save(path, CLASSIFIER)
    before = path.read_bytes()

    def disk_full(file, **arrays):
        file.write(b"PK")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="disk full"):
        ol.save(path, CLASSIFIER)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_truncated_damaged_foreign_and_newer_files(tmp_path):
    path = tmp_path / "model.npz"
    ol.save(path, CLASSIFIER)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    flipped = whole.replace(POINTS.tobytes()[:8], bytes(8))
    for content in (b"", whole[:3], whole[: len(whole) // 2], whole[:-30], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            ol.load(path)

    newer = str(arrays["header"]).replace(f'"version": {VERSION}', '"version": 99')
    for write, message in [
        (lambda: path.write_text("a,b\n1,2\n"), "not a model"),
        (lambda: np.savez(path, x=POINTS), "not a model"),
        (lambda: np.savez(path, header=np.array([{}], object)), "not a model"),
        (lambda: np.savez(path, **arrays | {"header": newer}), "version 99.*Upgrade"),
        (lambda: np.savez(path, header=arrays["header"]), "damaged"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            ol.load(path)


def test_a_function_has_to_be_supplied():
    with pytest.raises(ValueError, match=r"fn=\.\.\."):
        ol.load(FIXTURES / "own_metric.npz")


def test_float64_is_narrowed_only_on_request():
    with pytest.raises(ValueError, match=r"float64.*jax_enable_x64"):
        ol.load(FIXTURES / "float64.npz")
    assert ol.load(FIXTURES / "float64.npz", allow_narrowing=True).samples.points.dtype == "float32"


def test_models_in_one_stream_are_loaded_in_their_order():
    stream = io.BytesIO(b"before")
    stream.seek(0, io.SEEK_END)
    for radius in 1.0, 2.0, 3.0:
        ol.save(stream, ol.Classifier(ol.Wasserstein(radius), CLASSIFIER.samples))
    stream.seek(len(b"before"))
    assert [float(ol.load(stream).method.radius) for _ in range(3)] == [1, 2, 3]
    assert stream.read() == b""
