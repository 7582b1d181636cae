"""`fit` on the paper's data sets with one step of its recipe removed at a time."""

import contextlib
from unittest import mock

import numpy as np
from accuracy import evaluate
from common import data_parser, header, read_datasets, row
from peers import optimistic

from optlik_jax._src.core.pytree import replace
from optlik_jax._src.fitting import embedding, fit


def changed_embedding(change):
    return mock.patch.object(fit, "embed", lambda *given: change(embedding.embed(*given)))


def no_discriminants(found):
    scale = found.metric.scale.at[len(found.metric.centre) :].set(0)
    return found._replace(metric=replace(found.metric, scale=scale))


def no_ranks(column, weights, ranks=embedding._ranks):
    knots, factor = ranks(column, weights)[0], embedding.inverse_spreads(column, weights)
    return knots, knots * factor, column * factor


def no_mismatch_cost(found):
    """Stretches the embedding until the fixed cost of a mismatch is negligible."""
    metric = found.metric
    metric = replace(metric, inverse_spread=1e3 * metric.inverse_spread, ranks=1e3 * metric.ranks)
    return embedding.Embedding(metric, 1e3 * found.points, 1e3 * found.queries)


VARIANTS = {
    "nothing": contextlib.nullcontext(),
    "ranks": mock.patch.object(embedding, "_ranks", no_ranks),
    "discriminants": changed_embedding(no_discriminants),
    "mismatch cost": changed_embedding(no_mismatch_cost),
    "scale penalty": mock.patch.object(fit, "_SCALE_PENALTY", 0.0),
    "radii per class": mock.patch.object(fit, "_RADIUS_PENALTY", 1e6),
    "label smoothing": mock.patch.object(fit, "_LABEL_SMOOTHING", 0.0),
}


def main():
    args = data_parser(__doc__).parse_args()
    datasets = read_datasets(args.folder).values()
    header("removed", "ROC AUC", "log loss")
    for name, variant in VARIANTS.items():
        with variant:
            auc, loss = np.mean([evaluate(optimistic, data, args.splits) for data in datasets], 0)
        row(name, f"{auc:.2f}", f"{loss:.4f}")


if __name__ == "__main__":
    main()
