"""The likelihoods from moments on the paper's data, beside QDA and Wasserstein."""

import functools

from accuracy import report
from common import data_parser, read_datasets, splits
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV

import optlik_jax as ol

# On standardised columns. Several of these data sets have a singular covariance.
RIDGE = 0.01
METHODS = {
    "Gaussian": ol.Gaussian([1.0, 1.0], RIDGE),
    "MomentBall": ol.MomentBall([1.0, 1.0], RIDGE),
    "Moment": ol.Moment(RIDGE),
    "Wasserstein": ol.Wasserstein([1.0, 1.0]),
}


def standardised(x, x_test):
    spread = x.std(0) + (x.std(0) == 0)
    return (x - x.mean(0)) / spread, (x_test - x.mean(0)) / spread


def tuned(method, x, y, x_test):
    x, x_test = standardised(x, x_test)
    learn = ("temperature", "prior", "radius")[: 2 + hasattr(method, "radius")]
    clf = ol.Classifier(method, ol.Samples(x, y))
    return ol.tune(clf, learn=learn, steps=100, progress=False).classifier.predict_proba(x_test)


def qda(x, y, x_test):
    x, x_test = standardised(x, x_test)
    grid = {"shrinkage": [0.01, 0.03, 0.1, 0.3, 0.6, 0.9]}
    search = GridSearchCV(
        QuadraticDiscriminantAnalysis(solver="eigen"), grid, scoring="neg_log_loss"
    )
    return search.fit(x, y).predict_proba(x_test)


if __name__ == "__main__":
    args = data_parser(__doc__).parse_args()
    models = {name: functools.partial(tuned, m) for name, m in METHODS.items()} | {"QDA": qda}
    datasets = {
        name: splits(*data, args.splits) for name, data in read_datasets(args.folder).items()
    }
    report(datasets, models, "moments")
