"""The first `fit` and prediction in a new process, beside CatBoost, and an SVM on wide rows."""

import argparse
import time

import numpy as np
import peers
from common import auc_and_log_loss, fashion_mnist
from sklearn.datasets import make_classification
from sklearn.svm import SVC
from timing import geometric_mean, hardware, header, in_new_process, row

import optlik_jax as ol

SHAPES = [(500, 30, 2), (2000, 20, 2), (2000, 20, 10), (10_000, 50, 2), (50_000, 32, 2)]


def first_fit(model, rows, features, classes):
    x, y = make_classification(
        rows + 2000, features, n_informative=10, n_classes=classes, random_state=0
    )
    start = time.perf_counter()
    probabilities = np.asarray(model(x[:rows], y[:rows], x[rows:]))
    return time.perf_counter() - start, *auc_and_log_loss(y[rows:], probabilities)


def on_images(name, rows):
    x, x_test, y, y_test = fashion_mnist(rows, 2000)
    start = time.perf_counter()
    model = ol.fit(x, y, progress=False) if name == "fit" else SVC(C=10).fit(x, y)
    fitted = time.perf_counter()
    right = np.mean(np.asarray(model.predict(x_test)) == y_test)
    return fitted - start, time.perf_counter() - fitted, 100 * right


def tables():
    scores = "ROC AUC / log loss"
    header(
        "size",
        "classes",
        "fit, s",
        "CatBoost, s",
        "speed ratio",
        f"fit: {scores}",
        "CatBoost",
        name="fit_cost",
    )
    ratios = []
    for shape in SHAPES:
        ours, peer = (
            in_new_process(first_fit, m, *shape) for m in (peers.optimistic, peers.catboost)
        )
        ratios.append(peer[0] / ours[0])
        cells = [f"{ours[0]:.1f}", f"{peer[0]:.1f}", f"{ratios[-1]:.2f}"]
        row(
            f"{shape[0]:,} x {shape[1]}",
            shape[2],
            *cells,
            *(f"{a:.2f} / {b:.3f}" for _, a, b in (ours, peer)),
        )
    row("geometric mean", "", "", "", f"{geometric_mean(ratios):.2f}", "", "")


def images(sizes):
    header(
        "Fashion-MNIST images", "model", "fit, s", "predict 2,000, s", "right, %", name="fit_images"
    )
    for rows in sizes:
        for name in ("fit", "SVC(C=10)"):
            row(
                f"{rows:,}",
                name,
                *(f"{value:.1f}" for value in in_new_process(on_images, name, rows)),
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, nargs="*", default=[10_000], help="training sizes")
    sizes = parser.parse_args().images
    print(hardware())
    tables()
    images(sizes)
