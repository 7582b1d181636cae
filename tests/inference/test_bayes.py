import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blobs

import optlik_jax as ol


def test_posterior_by_hand():
    log_likelihood = [[np.log(0.3), np.log(0.1)], [-np.inf, 0], [-np.inf, -np.inf], [np.nan, 0]]
    expected = [[0.5, 0.5], [0, 1], [0.25, 0.75], [np.nan, np.nan]]
    assert_allclose(ol.posterior(log_likelihood, [1, 3]), expected, rtol=1e-6)
    assert_allclose(ol.log_posterior([0, -1000]), [0, -1000])


def test_the_posterior_maximises_the_elbo():
    log_likelihood, prior = np.array([np.log(0.2), np.log(0.6), -np.inf]), [0.5, 0.25, 0.25]
    best = ol.elbo(log_likelihood, prior)
    assert_allclose(best, np.log(0.25), rtol=1e-6)
    assert_allclose(ol.elbo(log_likelihood, prior, [0.4, 0.6, 0]), best, rtol=1e-6)
    others = np.c_[np.random.default_rng(0).dirichlet([1, 1], 50), np.zeros(50)]
    assert (ol.elbo(log_likelihood, prior, others) <= best + 1e-6).all()
    assert ol.elbo(log_likelihood, prior, [0, 0, 1]) == ol.elbo([-np.inf] * 2) == -np.inf
    assert_allclose(jax.grad(ol.elbo)(log_likelihood, prior), [0.4, 0.6, 0], rtol=1e-6)


def test_logits_combine_weighted_frequencies_and_temperature():
    samples = ol.Samples([1.0, 2.0], [0, 1], weights=[1, 3])
    logits = ol.Classifier(ol.Wasserstein(0.5), samples, temperature=0.5).logits(0.0)
    assert_allclose(np.exp(logits), [0.25 * 0.5**2, 0.75 * 0.25**2], rtol=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        ol.Wasserstein([0.2, 0.1, 0.3]),
        ol.Kernel(0.5),
        ol.ChiSquared(0.1),
        ol.Moment(),
        ol.Moment(0.7),
    ],
    ids=lambda method: type(method).__name__,
)
def test_leave_one_out_equals_dropping_each_row(method):
    points, labels = blobs(0, 25, 2, 2)
    points, labels[7], weights = points.round(), 2, np.linspace(0.5, 3, 25)
    clf = ol.Classifier(method, ol.Samples(points, labels, weights=weights), temperature=0.5)

    def without(row):
        rest = [np.delete(array, row, 0) for array in (points, labels, weights)]
        samples = ol.Samples(*rest[:2], weights=rest[2], num_classes=3)
        return ol.Classifier(method, samples, clf.prior, 0.5).logits(points[row])

    expected = np.stack([without(row) for row in range(25)])
    assert expected[7, 2] == -np.inf
    assert_allclose(np.exp(clf.leave_one_out_logits()), np.exp(expected), rtol=2e-4, atol=1e-12)
