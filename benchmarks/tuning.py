"""`tune` on sentence embeddings: what to learn, and a loop of one's own."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import optax
from embeddings import SETS, case, scores
from timing import hardware, header, row

import optlik_jax as ol

BOTH = "radius", "temperature"
# The long tail keeps this many rows over a class's rank, and no fewer than the second number.
TAIL_ROWS = 150, 3


def long_tail(folder):
    x, y, queries, answers = case(folder, "banking77", "all")
    rng = np.random.default_rng(0)
    ranks = 1 + rng.permutation(y.max() + 1)
    sizes = np.maximum(TAIL_ROWS[0] // ranks, TAIL_ROWS[1])
    kept = np.concatenate(
        [rng.permutation(np.flatnonzero(y == c))[:n] for c, n in enumerate(sizes)]
    )
    return x[kept], y[kept], queries, answers


def untuned(x, y, per_class=True):
    radius = np.ones(y.max() + 1) if per_class else 1.0
    return ol.Classifier(ol.Wasserstein(radius, ol.Cosine()), ol.Samples(x, y))


def cell(clf, queries, answers):
    return "{:.2f}, {:.3f}".format(*scores(np.asarray(clf.predict_proba(queries)), answers))


def choices(args):
    """Test accuracy and log loss. Without the descent, only the first scan has been at work."""
    cases = {name: case(args.folder, name, "all") for name in SETS}
    cases["long tail"] = long_tail(args.folder)
    header("learned", "descent", *cases, name="tuning_choices")
    kinds = {
        "a shared radius": (False, {"learn": BOTH}),
        "a shared radius and the prior": (False, {"learn": (*BOTH, "prior")}),
        "a radius for each class": (True, {"learn": BOTH}),
        "the same with penalty=1": (True, {"learn": BOTH, "penalty": 1}),
    }
    descents = {"no": {"optimizer": optax.set_to_zero(), "steps": 1}, "yes": {}}
    for kind, (per_class, options) in kinds.items():
        for descends, more in descents.items():
            cells = []
            for x, y, queries, answers in cases.values():
                tuned, _ = ol.tune(untuned(x, y, per_class), progress=False, **options, **more)
                cells.append(cell(tuned, queries, answers))
            row(kind, descends, *cells)


def own_loop(args):
    """200 Adam steps through `trainable`, from `fit`'s model for BANKING77."""
    x, y, queries, answers = case(args.folder, "banking77", "all")
    clf = ol.fit(x, y, progress=False)
    params, build = ol.trainable(clf)

    @jax.jit
    def step(params, state, rate, rows, labels):
        def loss(params):
            logits = build(params).leave_one_out_logits(rows)
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

        updates, state = optax.adam(rate).update(jax.grad(loss)(params), state)
        return optax.apply_updates(params, updates), state

    header("learning rate", "accuracy and log loss", "seconds", name="tuning_own_loop")
    row("none", cell(clf, queries, answers), "")
    for rate in (0.001, 0.01, 0.05, 0.1):
        moved, state, start = params, optax.adam(rate).init(params), time.perf_counter()
        for rows in np.random.default_rng(0).integers(0, len(x), (200, 256)):
            moved, state = step(moved, state, rate, rows, y[rows])
        row(rate, cell(build(moved), queries, answers), f"{time.perf_counter() - start:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (choices, own_loop)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the two CSV files; see docs/accuracy.md")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    print(hardware())
    for part in args.only:
        parts[part](args)
