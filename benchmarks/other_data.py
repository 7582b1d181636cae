"""`fit` on scikit-learn's bundled sets and on synthetic problems, beside a forest and an SVM."""

import numpy as np
from accuracy import report
from common import splits
from peers import forest, optimistic, svm
from sklearn import datasets


def problems():
    rng = np.random.default_rng(7)

    def with_noise(x, columns):
        return np.c_[x, rng.normal(size=(len(x), columns))]

    square = rng.uniform(size=(2000, 2))
    arm, turn = rng.integers(3, size=1500), rng.uniform(0.5, 9, 1500)
    angle = turn + 2 * np.pi * arm / 3
    spiral = turn[:, None] * np.c_[np.cos(angle), np.sin(angle)] + 0.3 * rng.normal(size=(1500, 2))
    group = rng.integers(5, size=1000)
    latent = rng.normal(size=(1000, 15)) + 0.5 * rng.normal(size=(5, 15))[group]
    mixing = np.geomspace(1, 0.03, 15)[:, None] * np.linalg.qr(rng.normal(size=(15, 15)))[0]
    clusters = datasets.make_classification(1500, 30, n_informative=6, n_classes=5, random_state=7)
    blobs, centre = datasets.make_blobs(3000, 10, centers=100, cluster_std=4, random_state=7)
    return {
        "iris": datasets.load_iris(return_X_y=True),
        "wine": datasets.load_wine(return_X_y=True),
        "breast cancer": datasets.load_breast_cancer(return_X_y=True),
        "digits": datasets.load_digits(return_X_y=True),
        "5 x 5 checkerboard, 8 noise columns": (
            with_noise(square, 8),
            (5 * square).astype(int).sum(1) % 2,
        ),
        "3 spirals, 8 noise columns": (with_noise(spiral, 8), arm),
        "5 classes, correlated features": (latent @ mixing, group),
        "5 classes, 22 noise columns": clusters,
        "the same, skewed": (np.exp(clusters[0]), clusters[1]),
        "100 classes": (blobs, centre),
    }


if __name__ == "__main__":
    parts = {name: splits(*data, 3) for name, data in problems().items()}
    report(parts, {"fit": optimistic, "forest": forest, "svm": svm}, "other_data")
