"""`few_shot` as the head of examples/flax_adapter.py, beside prototypes and soft neighbours."""

import argparse
import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from embeddings import SETS, splits
from flax import nnx
from timing import best_times, hardware, header, row, seconds

import optlik_jax as ol

sys.path.append(str(Path(__file__).parent.parent / "examples"))
import flax_adapter as example

SEEDS = 5
# A class with several modes is this many intents, with five rows of each.
MERGED_INTENTS = 3
TIMED_STEPS = 200
HEAD_SHAPES = (100, 384, 20, 100), (4096, 128, 100, 32), (4096, 128, 100, 256)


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


def long_tails(folder):
    """Classes keep `150 / rank` rows, and test rows are weighted to match."""
    header("set", "few_shot", "soft neighbours", name="layer_long_tails")
    for name in SETS:
        scores = np.mean([cut_scores(splits(folder, name), seed) for seed in range(SEEDS)], 0)
        row(name, *(f"{accuracy:.2f} / {loss:.3f}" for accuracy, loss in scores))


def cut_scores(data, seed):
    (x, y), (queries, answers) = data["train"], data["test"]
    queries, answers = queries[answers >= 0], answers[answers >= 0]
    rng = np.random.default_rng(seed)
    ranks = 1 + rng.permutation(y.max() + 1)
    order = rng.permutation(len(y))
    place_in_class = pd.Series(y[order]).groupby(y[order]).cumcount().to_numpy()
    kept = order[place_in_class < np.maximum(np.round(150 / ranks), 1)[y[order]]]
    weights = (np.bincount(y[kept]) / np.bincount(answers))[answers]

    def score(logits):
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, answers)
        is_right = logits.argmax(1) == answers
        return [np.average(values, weights=weights) for values in (100 * is_right, losses)]

    return [score(head(x[kept], y[kept], queries, len(ranks))) for head in (of_bank, soft_of_bank)]


def step_time(folder):
    """The example's step, and the same step under plain `jax.jit`, without NNX's own work."""
    seen, _ = example.split_classes(*splits(folder, SETS[0])["train"], seed=0)
    episode = jax.device_put(example.draw_episode(seen, np.random.default_rng(0))[None])
    header("step", "head", "ms", "over soft neighbours", name="layer_step")
    for name, steps in {"nnx.jit": steps_by_nnx, "jax.jit": steps_by_jax}.items():
        times = best_times({head.__name__: steps(head, episode) for head in example.HEADS}, 7)
        for head, total in times.items():
            milliseconds = 1e3 * total / TIMED_STEPS
            row(name, head, f"{milliseconds:.2f}", f"{total / times['soft_neighbours']:.2f}")


def head_cost(folder):
    """With traced labels, as times the cost of soft neighbours on centred rows."""
    header(
        "rows x features x classes x queries",
        "compiling a gradient",
        "forward",
        "gradient",
        name="layer_cost",
    )
    jax.jit(lambda x: x + 1)(1.0)  # The first program pays for starting the compiler.
    for num_rows, width, num_classes, num_queries in HEAD_SHAPES:
        rng = np.random.default_rng(0)
        labels = np.arange(num_rows + num_queries) % num_classes
        rows = rng.normal(size=(num_classes, width))[labels] + 2 * rng.normal(
            size=(len(labels), width)
        )
        arrays = jax.device_put(
            (rows[:num_rows], rows[num_rows:], labels[:num_rows], labels[num_rows:])
        )
        ours, peer = (costs(head, num_classes, arrays) for head in (of_bank, soft_of_bank))
        shape = f"{num_rows:,} x {width} x {num_classes} x {num_queries}"
        row(shape, *(f"{a / b:.1f}" for a, b in zip(ours, peer, strict=True)))


def of_bank(points, labels, x, num_classes):
    return ol.few_shot(ol.Samples(points, labels, num_classes=num_classes)).logits(x)


def soft_of_bank(points, labels, x, num_classes):
    def unit(rows):
        return rows / jnp.linalg.norm(rows, axis=-1, keepdims=True)

    centre = unit(points).mean(0)
    votes = jax.nn.softmax(20 * unit(unit(x) - centre) @ unit(unit(points) - centre).T)
    return jnp.log(votes @ jax.nn.one_hot(labels, num_classes) + 1e-30)


def costs(head, num_classes, arrays):
    def loss(points, x, labels, y):
        logits = head(points, labels, x, num_classes)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    compiling = seconds(gradient, *arrays)
    functions = {"forward": jax.jit(loss), "gradient": gradient}
    repeated = {n: lambda f=f: [f(*arrays) for _ in range(20)] for n, f in functions.items()}
    return compiling, *best_times(repeated, 5).values()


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
    steps = {
        step.__name__: step for step in (adapter, several_modes, long_tails, step_time, head_cost)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds banking77.csv.gz and clinc150.csv.gz")
    parser.add_argument("--only", nargs="+", choices=steps, default=list(steps))
    arguments = parser.parse_args()
    print(hardware())
    for name in arguments.only:
        steps[name](arguments.folder)
