"""Classifiers as functions from `(x, y, x_test)` to probabilities."""

from catboost import CatBoostClassifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC

import optlik_jax as ol


def optimistic(x, y, x_test):
    return ol.fit(x, y, progress=False).predict_proba(x_test)


def forest(x, y, x_test):
    return RandomForestClassifier(300, n_jobs=-1, random_state=0).fit(x, y).predict_proba(x_test)


def svm(x, y, x_test):
    model = make_pipeline(StandardScaler(), CalibratedClassifierCV(SVC(), ensemble=False))
    return model.fit(x, y).predict_proba(x_test)


def logistic(x, y, x_test):
    return LogisticRegression(max_iter=2000).fit(x, y).predict_proba(x_test)


def knn(x, y, x_test):
    neighbours = KNeighborsClassifier(weights="distance", p=1)
    search = GridSearchCV(neighbours, {"n_neighbors": [3, 7, 15, 31, 63]}, scoring="roc_auc")
    return make_pipeline(StandardScaler(), search).fit(x, y).predict_proba(x_test)


def catboost(x, y, x_test):
    text = list(x.select_dtypes(exclude="number")) if hasattr(x, "columns") else []
    if text:
        x, x_test = (words_for_gaps(frame) for frame in (x, x_test))
    model = CatBoostClassifier(verbose=0, allow_writing_files=False, cat_features=text)
    return model.fit(x, y).predict_proba(x_test)


def words_for_gaps(frame):
    text = frame.select_dtypes(exclude="number")
    return frame.assign(**text.astype(object).fillna("gap").astype(str))


def one_hot_encoder(x):
    """Median imputation with indicators, standardisation, and one-hot columns for 20 levels."""
    numbers = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())
    levels = OneHotEncoder(
        max_categories=20, handle_unknown="infrequent_if_exist", sparse_output=False
    )
    encoder = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")), remainder=levels
    ).fit(words_for_gaps(x))
    return lambda frame: encoder.transform(words_for_gaps(frame))


def behind_one_hot(peer):
    def encoded(x, y, x_test):
        encode = one_hot_encoder(x)
        return peer(encode(x), y, encode(x_test))

    return encoded


PEERS = {peer.__name__: peer for peer in (catboost, forest, svm, knn)}
TABLE_PEERS = {"catboost": catboost} | {p.__name__: behind_one_hot(p) for p in (forest, logistic)}
