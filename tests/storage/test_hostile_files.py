import io
import json
import os
import stat
import threading
import zipfile

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import FIXTURES

import optlik_jax as ol

CLASSIFIER = ol.Classifier(ol.Wasserstein(0.1), ol.Samples([0.0, 1.0, 4.0], [0, 0, 1]))
MODELS = [FIXTURES / "v1" / "fitted_timestamps.npz", FIXTURES / "v2" / "estimator.npz"]


def packed(arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return io.BytesIO(file.getvalue())


def with_entry(name, content):
    file = packed({k: v for k, v in np.load(MODELS[0]).items() if f"{k}.npy" != name})
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr(name, content)
    return io.BytesIO(file.getvalue())


def test_entries_that_lie_or_do_not_belong():
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f4", "fortran_order": False, "shape": (10**12, 2)}
    )
    deep = (
        '{"format": "optlik_jax", "version": 1, "model": ' + '{"list": [' * 400 + "]}" * 400 + "}"
    )
    for file in (
        with_entry("model.samples.points.npy", claim.getvalue()),
        with_entry("notes.txt", "hello"),
        packed({"header": deep}),
    ):
        with pytest.raises(ValueError, match="damaged"):
            ol.load(file)


@pytest.mark.parametrize("path", MODELS, ids=["v1", "v2"])
def test_arrays_that_do_not_fit_each_other(path):
    arrays = dict(np.load(path))
    for name, array in arrays.items():
        if array.ndim:
            with pytest.raises(ValueError, match="damaged"):
                ol.load(packed(arrays | {name: np.concatenate([array, array])}))


def mutated(node, rng):
    """The JSON tree with one node replaced or dropped."""
    if isinstance(node, dict | list) and node and rng.random() < 0.93:
        key = (
            list(node)[rng.integers(len(node))]
            if isinstance(node, dict)
            else rng.integers(len(node))
        )
        node[key] = mutated(node[key], rng)
        if rng.random() < 0.02:
            del node[key]
        return node
    junk = [
        None,
        -1,
        10**30,
        1e400,
        "",
        True,
        [],
        {},
        {"tuple": [1, "a"]},
        {"array": "header"},
        {"list": [None]},
    ]
    return junk[rng.integers(len(junk))]


@pytest.mark.parametrize("path", MODELS, ids=["v1", "v2"])
def test_fuzzed_files_load_or_raise_value_error(path):
    rng, whole, arrays = np.random.default_rng(0), path.read_bytes(), dict(np.load(path))
    refused, rounds = 0, int(os.environ.get("FUZZ_ROUNDS", 150))
    for _ in range(rounds):
        flipped = np.frombuffer(whole, np.uint8).copy()
        flipped[rng.integers(-1500, len(whole), 3)] = rng.integers(256)
        header = json.dumps(mutated(json.loads(str(arrays["header"])), rng))
        for file in (io.BytesIO(flipped.tobytes()), packed(arrays | {"header": header})):
            try:
                ol.load(file)
            except ValueError:
                refused += 1
    assert refused > rounds


def test_save_refuses_what_would_not_load_and_stores_python_floats():
    negative = jax.tree.map(
        lambda leaf: -leaf if leaf is CLASSIFIER.method.radius else leaf, CLASSIFIER
    )
    with pytest.raises(ValueError, match="radius must be >= 0"):
        ol.save(io.BytesIO(), negative)
    file = io.BytesIO()
    ol.save(file, jax.tree.map(lambda leaf: 0.5 if leaf.ndim == 0 else leaf, CLASSIFIER))
    assert ol.load(io.BytesIO(file.getvalue())).temperature == 0.5


def test_a_private_target_is_never_open_to_others(tmp_path, monkeypatch):
    path, modes, savez = tmp_path / "private.npz", [], np.savez
    path.touch(0o600)

    def watched(file, **arrays):
        modes.append(os.fstat(file.fileno()).st_mode)
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", watched)
    ol.save(path, CLASSIFIER)
    assert [stat.S_IMODE(mode) for mode in (*modes, path.stat().st_mode)] == [0o600, 0o600]


def test_a_named_pipe_stays_one(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=ol.save, args=(pipe, CLASSIFIER), daemon=True)
    writer.start()
    assert_array_equal(ol.load(pipe).samples.points, CLASSIFIER.samples.points)
    assert pipe.is_fifo()
