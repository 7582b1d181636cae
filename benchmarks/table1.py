"""Table 1 of the paper by its protocol: raw features, L1, and a grid of one radius per class."""

import numpy as np
from common import data_parser, read_datasets, splits
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.model_selection import StratifiedKFold
from timing import header, row

import optlik_jax as ol

METHODS = {
    "exponential": ol.Kernel([1.0, 1.0]),
    "moment": ol.Moment(),
    "wasserstein": ol.Wasserstein([1.0, 1.0]),
}
# The printed figures, in the order of METHODS (Nguyen et al., 2019).
PRINTED = {
    "banknote_authentication": (99.05, 99.99, 100.0),
    "blood_transfusion": (64.91, 71.28, 68.23),
    "breast_cancer_w": (97.58, 99.26, 97.99),
    "climate_model": (93.8, 81.94, 93.4),
    "cylinder": (76.74, 75.0, 86.23),
    "fourclass": (99.95, 82.77, 100.0),
    "german_credit": (67.58, 75.5, 75.11),
    "haberman": (70.82, 70.2, 71.1),
    "heart": (78.77, 86.87, 75.86),
    "housing": (75.62, 81.89, 82.04),
    "ilpd": (71.54, 72.95, 69.88),
    "ionosphere": (91.02, 97.05, 98.79),
    "mammographic_mass": (83.46, 86.53, 87.86),
    "pima_indians_diabetes": (79.61, 82.37, 80.48),
    "qsar": (84.44, 90.85, 90.21),
    "seismic_bumps": (74.81, 75.68, 65.89),
    "sonar": (85.66, 83.49, 93.85),
    "thoracic_surgery": (54.84, 64.73, 56.32),
}


def scores(method, x, x_test, y, y_test):
    clf = ol.Classifier(method, ol.Samples(x, y))
    if not isinstance(method, ol.Moment):
        clf = ol.grid_search(clf, folds=StratifiedKFold(5).split(x, y)).classifier
    log_odds = np.diff(np.asarray(clf.logits(x_test), float))[:, 0]
    return 100 * roc_auc_score(y_test, log_odds), 100 * average_precision_score(y_test, log_odds)


def main():
    args = data_parser(__doc__).parse_args()
    header(
        "data set",
        *(f"{name}: printed / ROC AUC / average precision" for name in METHODS),
        name="table1",
    )
    table = []
    for name, data in read_datasets(args.folder).items():
        parts = splits(*data, args.splits)
        measured = [np.mean([scores(m, *part) for part in parts], 0) for m in METHODS.values()]
        table.append(np.c_[PRINTED.get(name, [np.nan] * 3), measured])
        row(name, *map(cell, table[-1]))
    table = np.array(table)
    row("mean", *map(cell, table.mean(0)))
    row("mean difference from printed", *map(cell, np.abs(table - table[..., :1]).mean(0)))


def cell(values):
    return " / ".join(f"{value:.2f}" for value in values)


if __name__ == "__main__":
    main()
