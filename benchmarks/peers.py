"""Classifiers as functions from `(x, y, x_test)` to probabilities."""

import warnings

from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import optlik_jax as ol


def optimistic(x, y, x_test):
    return ol.fit(x, y, progress=False).predict_proba(x_test)


def forest(x, y, x_test):
    return RandomForestClassifier(300, n_jobs=-1, random_state=0).fit(x, y).predict_proba(x_test)


def svm(x, y, x_test):
    model = make_pipeline(StandardScaler(), SVC(probability=True, random_state=0))
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # About `probability`.
        return model.fit(x, y).predict_proba(x_test)


def knn(x, y, x_test):
    neighbours = KNeighborsClassifier(weights="distance", p=1)
    search = GridSearchCV(neighbours, {"n_neighbors": [3, 7, 15, 31, 63]}, scoring="roc_auc")
    return make_pipeline(StandardScaler(), search).fit(x, y).predict_proba(x_test)


def catboost(x, y, x_test):
    from catboost import CatBoostClassifier  # pip install catboost

    return CatBoostClassifier(verbose=0, allow_writing_files=False).fit(x, y).predict_proba(x_test)


PEERS = {peer.__name__: peer for peer in (forest, svm, knn, catboost)}
