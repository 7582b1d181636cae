"""`fit` with its defaults on the paper's 18 data sets and ten splits, beside other classifiers."""

import numpy as np
from common import auc_and_log_loss, data_parser, read_datasets, splits
from peers import PEERS, optimistic
from timing import header, row


def evaluate(model, parts):
    """The mean ROC AUC and log loss over the splits."""
    return np.mean([auc_and_log_loss(yt, model(x, y, xt)) for x, xt, y, yt in parts], 0)


def report(datasets, models, name):
    """Prints ROC AUC / log loss for each data set's splits and each model. The first is ours."""
    header("data set", *models, *["best peer"] * (len(models) > 1), name=name)
    table = []
    for label, parts in datasets.items():
        scores = [evaluate(model, parts) for model in models.values()]
        if peers := scores[1:]:
            scores.append((max(auc for auc, _ in peers), min(loss for _, loss in peers)))
        table.append(scores)
        row(label, *(f"{auc:.2f} / {loss:.3f}" for auc, loss in scores))
    row("mean", *(f"{auc:.2f} / {loss:.4f}" for auc, loss in np.mean(table, 0)))


def main():
    parser = data_parser(__doc__)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    args = parser.parse_args()
    models = {"fit": optimistic} | {name: PEERS[name] for name in args.peers}
    datasets = read_datasets(args.folder)
    report(
        {name: splits(*data, args.splits) for name, data in datasets.items()}, models, "paper_data"
    )


if __name__ == "__main__":
    main()
