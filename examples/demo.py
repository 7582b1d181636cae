"""Tunes radii by gradient descent on the breast cancer data, and compares with k-NN."""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import accuracy_score, log_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler

import optlik_jax as ol


def main():
    data = load_breast_cancer()
    x, x_test, y, y_test = train_test_split(data.data, data.target, random_state=0)
    scaler = StandardScaler().fit(x)
    z, z_test = scaler.transform(x), scaler.transform(x_test)
    print(f"Wisconsin breast cancer: {len(x)} training rows, {len(x_test)} held out.\n")

    print("Tuning radii, temperature and prior on the leave-one-out log loss:", flush=True)
    untuned = ol.Classifier(ol.Wasserstein([10.0, 10.0]), ol.Samples(z, y))
    tuned, losses = ol.tune(untuned, learn=("radius", "temperature", "prior"), progress=True)
    print(f"  loss {losses[0]:.3f} -> {losses[-1]:.3f}, temperature {tuned.temperature:.3f}")
    for name, radius in zip(data.target_names, tuned.method.radius, strict=True):
        print(f"  radius for {name}: 10 -> {radius:.4g}")

    print("\nol.fit on the raw features, which learns the metric too:", flush=True)
    fitted = ol.fit(x, y, progress=True)

    neighbours = KNeighborsClassifier(weights="distance", p=1)
    knn = GridSearchCV(neighbours, {"n_neighbors": [3, 7, 15, 31, 63]}, scoring="roc_auc").fit(z, y)
    predictions = {
        "untuned": untuned.predict_proba(z_test),
        "ol.tune": tuned.predict_proba(z_test),
        "ol.fit": fitted.predict_proba(x_test),
        f"k-NN, k = {knn.best_params_['n_neighbors']}": knn.predict_proba(z_test),
    }
    print(f"\n{'Held out':<14}{'accuracy':>10}{'ROC AUC':>10}{'log loss':>10}")
    scores = {}
    for name, probabilities in predictions.items():
        p = np.clip(np.asarray(probabilities, float)[:, 1], 1e-4, 1 - 1e-4)
        scores[name] = (
            accuracy_score(y_test, p > 0.5),
            roc_auc_score(y_test, p),
            log_loss(y_test, p),
        )
        print(f"{name:<14}" + "".join(f"{score:>10.3f}" for score in scores[name]))
    return scores


if __name__ == "__main__":
    main()
