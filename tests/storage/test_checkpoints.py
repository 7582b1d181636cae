"""Checkpoints and pickles that b600eeb wrote. These fixtures are permanent: never regenerate them.

Each archive holds a model's file, and its plain and prepared forms as Orbax, Equinox and pickle
stored them. A checkpoint is restored into a template, so the leaves' paths, order and shapes are a
stored format.
"""

import json
import pickle
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import FIXTURES

import optlik_jax as ol

NAMES = sorted(path.stem for path in (FIXTURES / "checkpoints").glob("*.zip"))
# The prepared forms hold the kernel's index.
FORMS = ["plain", pytest.param("prepared", marks=pytest.mark.kernel)]


def scaled_manhattan(scale, a, b):
    return scale * jnp.abs(a - b).sum()


@pytest.fixture(scope="module", params=NAMES)
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    with zipfile.ZipFile(FIXTURES / "checkpoints" / f"{request.param}.zip") as archive:
        archive.extractall(folder)
    return folder


def template(folder, form):
    """A model of the right structure, whose arrays hold nothing."""
    clf = ol.load(folder / "model.npz", fn=scaled_manhattan)
    model = ol.prepare(clf) if form == "prepared" else clf
    return jax.tree.map(lambda leaf: jax.device_put(np.zeros_like(leaf)), model)


def assert_predicts_as_it_did(model, folder):
    expected = json.loads((folder / "expected.json").read_text())
    found = model.predict_proba(pd.DataFrame(expected["x"]))
    assert_allclose(found, expected["probabilities"], rtol=1e-3, atol=1e-5)


def test_there_are_fixtures():
    assert len(NAMES) == 10


@pytest.mark.parametrize("form", FORMS)
def test_the_leaves_keep_their_paths_order_and_shapes(folder, form):
    leaves = [
        f"{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(template(folder, form))
    ]
    assert leaves == json.loads((folder / "expected.json").read_text())[form]


@pytest.mark.parametrize("form", FORMS)
def test_an_equinox_checkpoint_opens(folder, form):
    model = eqx.tree_deserialise_leaves(folder / f"{form}.eqx", template(folder, form))
    assert_predicts_as_it_did(model, folder)


@pytest.mark.parametrize("form", FORMS)
def test_an_orbax_checkpoint_opens(folder, form):
    with ocp.StandardCheckpointer() as checkpointer:
        model = checkpointer.restore(folder / f"{form}.orbax", template(folder, form))
    assert_predicts_as_it_did(model, folder)


@pytest.mark.parametrize("form", FORMS)
def test_a_pickle_opens_and_survives_another(folder, form):
    if not (folder / f"{form}.pkl").exists():
        pytest.skip("its metric is a function of the recording script")
    model = pickle.loads((folder / f"{form}.pkl").read_bytes())
    assert_predicts_as_it_did(model, folder)
    assert b"_src" not in pickle.dumps(model)
    assert_predicts_as_it_did(pickle.loads(pickle.dumps(model)), folder)
