"""These fixtures are permanent. Add others for a new format; never regenerate them."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import FIXTURES

import optlik_jax as ol

PICKLES = json.loads((FIXTURES / "pickles" / "expected.json").read_text())
VERSION_2 = json.loads((FIXTURES / "v2" / "expected.json").read_text())
VERSION_3 = json.loads((FIXTURES / "v3" / "expected.json").read_text())
VERSION_3["estimator"] = json.loads((FIXTURES / "v3" / "estimator.json").read_text())
VERSION_3_MODELS = sorted(path for path in (FIXTURES / "v3").iterdir() if path.suffix != ".json")
LATER = {v: json.loads((FIXTURES / v / "expected.json").read_text()) for v in ("v4", "v5")}
LATER_MODELS = sorted(p for v in LATER for p in (FIXTURES / v).iterdir() if p.suffix != ".json")


def opened(path):
    return ol.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())


@pytest.mark.filterwarnings("ignore:.*(feature names|unpickle estimator)")
@pytest.mark.parametrize("name", PICKLES)
def test_version_1_pickles_predict_as_they_did_and_survive_another(name):
    model = pickle.loads((FIXTURES / "pickles" / f"{name}.pkl").read_bytes())
    again, x = pickle.dumps(model), np.array(PICKLES[name]["x"])
    assert b"_src" not in again
    assert_allclose(model.predict_proba(x), PICKLES[name]["probabilities"], rtol=1e-4, atol=1e-8)
    assert_array_equal(pickle.loads(again).predict_proba(x), model.predict_proba(x))
    assert not hasattr(model, "get_params") or model.get_params()["class_weight"] is None


@pytest.mark.filterwarnings("ignore:.*unpickle estimator")
@pytest.mark.parametrize("name", VERSION_2)
def test_version_2_files_and_pickles_predict_as_they_did(name):
    path, x = FIXTURES / "v2" / name, pd.DataFrame(VERSION_2[name]["x"])
    model = opened(path)
    assert_allclose(model.predict_proba(x), VERSION_2[name]["probabilities"], rtol=1e-3, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*unpickle estimator")
@pytest.mark.parametrize("path", VERSION_3_MODELS, ids=lambda path: path.name)
def test_version_3_files_and_pickles_answer_as_they_did(path):
    expected = VERSION_3[path.stem]
    model = opened(path)
    x = pd.DataFrame(expected["x"])
    if isinstance(model, ol.Conformal):
        assert_array_equal(model.predict_set(x, 0.2), expected["sets"])
        model = model.classifier
    assert_allclose(model.predict_proba(x), expected["probabilities"], rtol=1e-3, atol=1e-5)
    assert np.asarray(model.predict(x)).tolist() == expected["labels"]


def test_a_version_2_conformal_predictor_answers_as_it_did():
    expected = json.loads((FIXTURES / "v2" / "conformal.json").read_text())
    predictor = pickle.loads((FIXTURES / "v2" / "conformal.pkl").read_bytes())
    assert_array_equal(predictor.predict_set(expected["x"], 0.2), expected["sets"])
    assert_allclose(predictor.p_value(expected["x"]), expected["p"], rtol=1e-6)


def test_every_expectation_has_its_model():
    later = {(path.parent.name, path.stem) for path in LATER_MODELS}
    assert later == {(version, name) for version in LATER for name in LATER[version]}
    assert {path.stem for path in VERSION_3_MODELS} == set(VERSION_3)


@pytest.mark.filterwarnings("ignore:.*unpickle estimator")
@pytest.mark.parametrize("path", LATER_MODELS, ids=lambda path: f"{path.parent.name} {path.name}")
def test_later_files_and_pickles_answer_as_they_did(path):
    expected = LATER[path.parent.name][path.stem]
    model = opened(path)
    x = np.array(expected["x"])
    assert_allclose(model.predict_proba(x), expected["probabilities"], rtol=1e-3, atol=1e-5)
    assert list(map(str, model.predict(x))) == expected["labels"]


@pytest.mark.parametrize("form", [lambda clf: clf, ol.prepare], ids=["plain", "prepared"])
def test_the_arrays_of_a_version_4_head_keep_their_answers_in_a_new_head(form):
    old, expected = opened(FIXTURES / "v4" / "head.npz"), LATER["v4"]["head"]
    template = jax.tree.structure(form(ol.few_shot(old.samples)))
    restored = jax.tree.unflatten(template, jax.tree.leaves(form(old)))
    assert_allclose(restored.predict_proba(expected["x"]), expected["probabilities"], rtol=1e-3)
