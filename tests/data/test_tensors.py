"""PyTorch's tensors. PyTorch is too large to require, so a stand-in is tested too."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import blobs

import optlik_jax as ol
from optlik_jax.sklearn import OptimisticClassifier

pytestmark = pytest.mark.brief_fits
POINTS, Y = blobs(0, 120, 2, 2, separation=4)
X = POINTS.astype(jnp.bfloat16).astype(np.float32)


class StandIn:
    """Like a tensor, it refuses to become an array while it needs gradients or is in bfloat16."""

    def __init__(self, values, requires_grad=True):
        self.values, self.requires_grad, self.shape = values, requires_grad, values.shape

    def detach(self):
        return StandIn(self.values, False)

    def cpu(self):
        return self

    def is_floating_point(self):
        return jnp.issubdtype(self.values.dtype, jnp.floating)

    def element_size(self):
        return self.values.itemsize

    def float(self):
        return StandIn(self.values.astype(np.float32), self.requires_grad)

    def numpy(self):
        if self.requires_grad or self.values.dtype == jnp.bfloat16:
            raise RuntimeError("A tensor such as this has no NumPy form.")
        return self.values

    def __array__(self, dtype=None, copy=None):
        return self.numpy()


@pytest.fixture(params=["stand-in", "PyTorch"])
def tensor(request):
    if request.param == "stand-in":
        return lambda values: StandIn(values.astype(jnp.bfloat16))
    torch = pytest.importorskip("torch", reason="torch is not installed")
    return lambda values: torch.tensor(values, dtype=torch.bfloat16, requires_grad=True)


def test_what_an_encoder_returns_is_taken_everywhere(tensor):
    weights = 1.0 + np.arange(120) % 3
    expected = ol.fit(X, Y, weights=weights).predict_proba(X)
    clf = ol.fit(tensor(X), tensor(Y), weights=tensor(weights))
    for rows in tensor(X), [tensor(row) for row in X]:
        assert_array_equal(clf.predict_proba(rows), expected)
    for batches in tensor(X), (tensor(part) for part in np.split(X, 2)):
        assert_allclose(ol.predict_batches(clf, batches), expected, atol=1e-5)
    assert_array_equal(ol.Samples(tensor(X), tensor(Y)).points, X)
    assert_array_equal(ol.add_samples(clf, tensor(X[0]), tensor(Y[:1])).samples.points[-1], X[0])
    model = OptimisticClassifier().fit(tensor(X), tensor(Y), tensor(weights))
    assert model.score(tensor(X), tensor(Y)) > 0.9
