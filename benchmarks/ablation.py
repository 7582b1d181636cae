"""`fit` on the 12 tables and the paper's data, with one stage or cost of its recipe removed."""

import functools

import numpy as np
from accuracy import evaluate
from common import data_parser, read_datasets, splits
from tables import TABLES, table_splits
from timing import header, row
from tqdm import tqdm

from optlik_jax._src.fitting.penalties import Penalties
from optlik_jax._src.fitting.reading import read_samples
from optlik_jax._src.fitting.tables import directions
from optlik_jax._src.fitting.tables.recipe import Recipe


def no_additive(regressors):
    return directions.additive(regressors._replace(num_directions=0))


RECIPES = {
    "nothing": Recipe(),
    "additive directions": Recipe(additive=no_additive),
    "each column's own effect": Recipe(
        additive=functools.partial(directions.additive, max_effects=0)
    ),
    "interactions": Recipe(interactions=directions.no_directions),
    "mismatch cost": Recipe(mismatch_cost=0.0),
    "scale penalty": Recipe(penalties=Penalties(scales=0.0)),
    "descent": Recipe(descend=lambda _, first: first.clf),
}


def predictions(recipe, x, y, x_test):
    samples, takes_missing = read_samples(x, y)
    rng, bar = np.random.default_rng(0), tqdm(disable=True)
    return recipe.learn(samples, None, None, takes_missing, rng, bar).predict_proba(x_test)


def main():
    args = data_parser(__doc__).parse_args()
    suites = {
        "12 tables": [table_splits(name) for name in TABLES],
        "the paper's sets": [splits(*d, args.splits) for d in read_datasets(args.folder).values()],
    }
    header("removed", *suites, name="ablation")
    for name, recipe in RECIPES.items():
        model = functools.partial(predictions, recipe)
        means = [np.mean([evaluate(model, part) for part in s], 0) for s in suites.values()]
        row(name, *(f"{auc:.2f} / {loss:.4f}" for auc, loss in means))


if __name__ == "__main__":
    main()
