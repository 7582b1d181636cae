import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol

pytestmark = pytest.mark.brief_fits
POINTS, LABELS = blobs(0, 40, 3, 2)
SAMPLES = ol.Samples(POINTS, LABELS)


def manhattan(scale, a, b):
    return scale * jnp.abs(a - b).sum()


def fitted():
    table = pd.DataFrame(
        {"a": POINTS[:, 0], "time": 51.5 + 1e-3 * POINTS[:, 1], "city": np.where(LABELS, "A", "B")}
    )
    return ol.fit(table, np.where(LABELS, "yes", "no"))


MODELS = {
    "plain": lambda: ol.Classifier(ol.Wasserstein(0.1), SAMPLES),
    "prepared": lambda: ol.prepare(ol.Classifier(ol.Wasserstein(0.1, ol.Cosine()), SAMPLES)),
    "moments": lambda: ol.prepare(ol.Classifier(ol.Moment(), SAMPLES)),
    "own metric": lambda: ol.Classifier(ol.Kernel(1.0, metric=ol.Metric(manhattan, 2.0)), SAMPLES),
    "fitted": fitted,
}


def serialised(model):
    return jax.export.export(jax.jit(lambda model, x: model.logits(x)))(model, POINTS).serialize()


@pytest.mark.parametrize("name", MODELS)
def test_a_program_that_takes_the_model_is_serialised_and_called(name):
    model = MODELS[name]()
    x = jnp.asarray(POINTS)  # In a JAX array, numbers are taken as a table's codes.
    program = jax.export.deserialize(serialised(model))
    assert_allclose(program.call(model, x), model.logits(x), rtol=1e-4, atol=1e-4)


def test_a_function_with_no_name_is_refused_with_the_reason():
    metric = ol.Metric(lambda _, a, b: jnp.abs(a - b).sum())
    with pytest.raises(TypeError, match="top level of a module"):
        serialised(ol.Classifier(ol.Wasserstein(0.1, metric), SAMPLES))
