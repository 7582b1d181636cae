import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blobs, greedy
from sklearn import metrics
from sklearn.model_selection import StratifiedKFold

import optlik_jax as ol

RADII = [0.03, 0.4, 1.1]
SCORERS = {
    "roc_auc": lambda y, p, w: metrics.roc_auc_score(y, p, sample_weight=w),
    "average_precision": lambda y, p, w: metrics.average_precision_score(y, p, sample_weight=w),
    "log_loss": lambda y, p, w: metrics.log_loss(y.argmax(1), p, sample_weight=w),
    "accuracy": lambda y, p, w: metrics.accuracy_score(y.argmax(1), p.argmax(1), sample_weight=w),
}


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("score", SCORERS)
def test_scores_match_scikit_learn(score, classes):
    x, y = blobs(classes, 47, 2, classes, separation=0.7)
    x, weights = x.round(), np.linspace(1, 3, 47)  # Rows that are equal by chance give tied scores.
    clf = ol.Classifier(ol.Wasserstein(np.ones(classes)), ol.Samples(x, y, weights=weights))
    result = ol.grid_search(clf, RADII, folds=3, score=score)

    def fold_score(chosen, train, test):
        def likelihood(query, c):
            own = train[y[train] == c]
            return greedy(np.abs(x[own] - query).sum(1), RADII[chosen[c]], weights[own])

        p = np.asarray(clf.prior) * [[likelihood(q, c) for c in range(classes)] for q in x[test]]
        truth, p = np.eye(classes)[y[test]], p / p.sum(1, keepdims=True)
        if classes == 2 and score in ("roc_auc", "average_precision"):
            truth, p = truth[:, 1], p[:, 1]
        return SCORERS[score](truth, p, weights[test])

    folds = list(StratifiedKFold(3).split(x, y))
    for chosen in [(0, 2, 1)[:classes], (1, 0, 0)[:classes]]:
        expected = np.mean([fold_score(chosen, *fold) for fold in folds])
        assert_allclose(result.scores[chosen], expected, rtol=1e-5)
    best = result.scores.argmin() if score == "log_loss" else result.scores.argmax()
    best = np.take(RADII, np.unravel_index(best, result.scores.shape))
    assert_allclose(result.classifier.method.radius, best, rtol=1e-6)
    assert_allclose(
        ol.grid_search(clf, RADII, folds=iter(folds), score=score).scores, result.scores
    )


def test_the_default_grid_is_the_papers():
    result = ol.grid_search(ol.Classifier(ol.Kernel(1.0), ol.Samples(*blobs(0, 30, 4, 2))))
    assert result.scores.shape == (27,)
    assert_allclose(2 / result.radii[[0, 8, 9, 26]], [0.001, 0.009, 0.01, 0.9], rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (ol.Wasserstein(np.ones(10)), {}, r"27\^10.*tune"),
        (ol.Moment(), {}, "no radius"),
        (ol.Wasserstein(1), {"score": "f1"}, "'roc_auc'"),
        (ol.Wasserstein(1), {"radii": [1, -1]}, r"radii\[1\]"),
        (ol.Wasserstein(1), {"folds": 1}, "at least 2"),
        (ol.Wasserstein(1), {"folds": [([0], [30])]}, "below 30"),
    ],
)
def test_errors(method, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ol.grid_search(ol.Classifier(method, ol.Samples(*blobs(0, 30, 2, 10))), **options)
