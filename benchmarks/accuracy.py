"""`fit` with its defaults on the paper's 18 data sets and ten splits, beside other classifiers."""

import csv
from pathlib import Path

import numpy as np
from common import auc_and_log_loss, data_parser, header, read_datasets, row, splits
from peers import PEERS, optimistic


def evaluate(model, data, count):
    """The mean ROC AUC and log loss over the splits."""
    parts = splits(*data, count)
    return np.mean([auc_and_log_loss(yt, model(x, y, xt)) for x, xt, y, yt in parts], 0)


def report(datasets, models, count, recorded=None):
    """Prints ROC AUC / log loss for each data set and model, then any recorded figures."""
    recorded = recorded or {}
    others = list(dict.fromkeys(model for _, model in recorded))
    header("data set", *models, *others)
    table = []
    for name, data in datasets.items():
        table.append([evaluate(model, data, count) for model in models.values()])
        table[-1] += [recorded.get((name, model), (np.nan, np.nan)) for model in others]
        row(name, *(f"{auc:.2f} / {loss:.3f}" for auc, loss in table[-1]))
    row("mean", *(f"{auc:.2f} / {loss:.3f}" for auc, loss in np.mean(table, 0)))


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=["forest", "svm", "knn"])
    parser.add_argument("--recorded", type=Path, help="a CSV of dataset,model,roc_auc,log_loss")
    args = parser.parse_args()
    lines = args.recorded.read_text("utf-8-sig").splitlines() if args.recorded else []
    recorded = {
        (line["dataset"], line["model"]): (float(line["roc_auc"]), float(line["log_loss"]))
        for line in csv.DictReader(lines)
    }
    models = {"fit": optimistic} | {name: PEERS[name] for name in args.peers}
    report(read_datasets(args.folder), models, args.splits, recorded)


if __name__ == "__main__":
    main()
