"""`few_shot` as the head of examples/flax_adapter.py, beside prototypes and soft neighbours."""

import argparse
import functools
import sys
from pathlib import Path

import jax
import numpy as np
import optax
from embeddings import SETS, splits
from flax import nnx
from timing import best_times, hardware, header, row

sys.path.append(str(Path(__file__).parent.parent / "examples"))
import flax_adapter as example

SEEDS = 5
# A class with several modes is this many intents, with five rows of each.
MERGED_INTENTS = 3
TIMED_STEPS = 200


def adapter(folder):
    """Scores on unseen classes. The last column is from each seed's difference to `few_shot`."""
    columns = "no adapter", "with the adapter", "accuracy of few_shot less this head's"
    header("set", "head", *columns, name="layer_adapter")
    for name in SETS:
        results = example.compare(*splits(folder, name)["train"], seeds=SEEDS)
        ours = results.loc[results["head"] == "few_shot", "accuracy after"].to_numpy()
        for head, scores in results.groupby("head"):
            means = scores.drop(columns="head").mean().to_numpy()
            lead = ours - scores["accuracy after"].to_numpy()
            error = lead.std(ddof=1) / SEEDS**0.5
            cells = [f"{accuracy:.2f} / {loss:.3f}" for accuracy, loss in means.reshape(2, 2)]
            row(name, head, *cells, f"{lead.mean():+.2f} ± {error:.2f}")


def several_modes(folder):
    header("set", *(head.__name__ for head in example.HEADS), name="layer_modes")
    for name in SETS:
        scores = np.mean([merged_scores(splits(folder, name), seed) for seed in range(SEEDS)], 0)
        row(name, *(f"{accuracy:.2f} / {loss:.3f}" for accuracy, loss in scores))


def merged_scores(data, seed):
    """Each head's scores with no adapter, when random intents are merged into classes."""
    x, y = data["train"]
    queries, answers = data["test"]
    rng = np.random.default_rng(seed)
    num_classes = (y.max() + 1) // MERGED_INTENTS
    intents = rng.permutation(y.max() + 1)[: num_classes * MERGED_INTENTS]
    support = np.stack([rng.choice(x[y == i], example.SHOTS, replace=False) for i in intents])
    support = support.reshape(num_classes, -1, x.shape[1])

    matches = answers[:, None] == intents
    is_kept = matches.any(1)
    labels = matches.argmax(1)[is_kept] // MERGED_INTENTS
    untrained = example.Adapter(x.shape[1], nnx.Rngs(0))
    return [example.score(h(untrained, support, queries[is_kept]), labels) for h in example.HEADS]


def step_time(folder):
    """The example's step, and the same step under plain `jax.jit`, without NNX's own work."""
    seen, _ = example.split_classes(*splits(folder, SETS[0])["train"], seed=0)
    episode = jax.device_put(example.draw_episode(seen, np.random.default_rng(0)))
    header("step", "head", "ms", "over prototypes", name="layer_step")
    for name, steps in {"nnx.jit": steps_by_nnx, "jax.jit": steps_by_jax}.items():
        times = best_times({head.__name__: steps(head, episode) for head in example.HEADS}, 7)
        for head, seconds in times.items():
            milliseconds = 1e3 * seconds / TIMED_STEPS
            row(name, head, f"{milliseconds:.2f}", f"{seconds / times['prototypes']:.2f}")


def new_model(episode):
    adapter = example.Adapter(episode.shape[-1], nnx.Rngs(0))
    return adapter, nnx.Optimizer(adapter, optax.adam(1e-5), wrt=nnx.Param)


def steps_by_nnx(head, episode):
    step = functools.partial(example.train_step, head, *new_model(episode), episode)
    return lambda: [step() for _ in range(TIMED_STEPS)]


def steps_by_jax(head, episode):
    graph, initial = nnx.split(new_model(episode))

    @jax.jit
    def step(leaves, episode):
        model = nnx.merge(graph, jax.tree.unflatten(jax.tree.structure(initial), leaves))
        example.train_step(head, *model, episode)
        return jax.tree.leaves(nnx.state(model))

    return lambda: functools.reduce(step, [episode] * TIMED_STEPS, jax.tree.leaves(initial))


if __name__ == "__main__":
    steps = {step.__name__: step for step in (adapter, several_modes, step_time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds banking77.csv.gz and clinc150.csv.gz")
    parser.add_argument("--only", nargs="+", choices=steps, default=list(steps))
    arguments = parser.parse_args()
    print(hardware())
    for name in arguments.only:
        steps[name](arguments.folder)
