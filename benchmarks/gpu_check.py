"""Compiles the programs that NVIDIA's GPUs get, and checks what the compilers made. Nothing runs.

Name one GPU, since Mosaic compiles for only one in a process.
"""

import argparse
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"  # Or the plugin would look for a driver.
sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import jax
import numpy as np
import optax
from gpu_compiler import DEVICES, compiled_for, registers_and_spills

import optlik_jax as ol

MOST_MEBIBYTES = 2048
MOST_LAUNCHES_FOR_A_TILE = 20
# With thousands of classes a batch of queries is a single tile. Its loop then holds the whole call:
# the embedding, the softmax, and what the solver's tiles would have shared.
MOST_LAUNCHES_FOR_A_BATCH = 64
# A sort along an axis this long is one of a whole large class.
LONG_AXIS = 30_000


class Case(NamedTuple):
    function: object
    arguments: tuple
    is_forward: bool = True
    is_fused: bool = False
    most_launches: int = MOST_LAUNCHES_FOR_A_TILE


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def classifier(method, num_rows, num_features, num_classes):
    """Returns the shapes of a classifier. No program depends on its labels' values."""
    labels = np.arange(num_rows) % num_classes
    points = floats(num_rows, num_features)
    return jax.eval_shape(lambda x: ol.Classifier(method, ol.Samples(x, labels)), points)


def inference(method, num_queries, num_rows, num_features, num_classes):
    model = jax.eval_shape(ol.prepare, classifier(method, num_rows, num_features, num_classes))
    arguments = model, floats(num_queries, num_features)
    is_fused = getattr(method, "solver", None) == "fused"
    return Case(lambda model, x: model.predict_proba(x), arguments, is_fused=is_fused)


def top_k(num_queries, *shape):
    model = jax.eval_shape(ol.prepare, classifier(default(ol.L2()), *shape))
    return Case(lambda model, x: model.top_k(x, 10), (model, floats(num_queries, shape[1])))


def gradient(method, num_queries, *shape):
    def to_queries_and_samples(clf, x):
        def total(points, x):
            samples = ol.Samples(points, clf.samples.labels, num_classes=shape[2])
            return ol.Classifier(clf.method, samples).logits(x)[:, 0].sum()

        return jax.grad(total, (0, 1))(clf.samples.points, x)

    arguments = classifier(method, *shape), floats(num_queries, shape[1])
    return Case(to_queries_and_samples, arguments, False, method.solver == "fused")


def tuning_step(solver):
    optimizer = optax.adam(0.1)
    parameters = np.zeros(3, "f4"), np.ones(24, "f4")

    def loss(parameters, samples, rows):
        method = ol.Wasserstein(jax.numpy.exp(parameters[0]), ol.L2(parameters[1]), solver)
        logits = ol.Classifier(method, samples).leave_one_out_logits(rows)
        return optax.softmax_cross_entropy_with_integer_labels(logits, samples.labels[rows]).mean()

    def step(parameters, state, samples, rows):
        updates, state = optimizer.update(jax.grad(loss)(parameters, samples, rows), state)
        return optax.apply_updates(parameters, updates), state

    samples = classifier(ol.Moment(), 100_000, 24, 3).samples
    arguments = parameters, optimizer.init(parameters), samples, np.zeros(1024, "i4")
    return Case(step, arguments, False, solver == "fused")


def episodes():
    def logits(points, x):
        head = ol.few_shot(ol.Samples(points, np.arange(100) % 20))
        method = ol.Wasserstein(head.method.radius, head.method.metric, "fused")
        return ol.log_likelihood(method, head.samples, x)

    return Case(jax.vmap(logits), (floats(256, 100, 384),) * 2, is_fused=True)


def fused_long_tail():
    case = inference(fused(ol.Cosine()), 200_000, 131_072, 384, 10_000)
    return case._replace(most_launches=MOST_LAUNCHES_FOR_A_BATCH)


def learned_metric():
    points = np.random.default_rng(0).normal(size=(256, 24))
    return ol.fit(points, np.arange(256) % 3).method.metric


def default(metric):
    return ol.Wasserstein(0.1, metric)


def fused(metric):
    return ol.Wasserstein(0.1, metric, "fused")


def users_metric(_, a, b):
    return abs(a - b).sum() ** 0.5


TABLE = 1024, 100_000, 24, 3
EMBEDDINGS = 8192, 131_072, 384, 1024
CASES = {
    "default L1": lambda: inference(default(ol.L1()), *TABLE),
    "default a million rows": lambda: inference(default(ol.L2()), 1024, 10**6, 128, 10),
    "default learned metric": lambda: inference(default(learned_metric()), *TABLE),
    "default kernel": lambda: inference(ol.Kernel(1.0, metric=ol.L2()), *TABLE),
    "default many classes": lambda: inference(default(ol.L2()), 4096, 15_000, 384, 150),
    "default long tail": lambda: top_k(32_768, 120_000, 256, 12_000),
    "default small": lambda: inference(default(ol.L2()), 100, 100, 384, 20),
    "default gradient": lambda: gradient(default(ol.L2()), 4096, 15_000, 384, 150),
    "default tuning step": lambda: tuning_step("auto"),
    "fused embeddings": lambda: inference(fused(ol.Cosine()), *EMBEDDINGS),
    "fused long tail": fused_long_tail,
    "fused table": lambda: inference(fused(ol.L1()), 8192, 10**6, 32, 2),
    "fused learned metric": lambda: inference(fused(learned_metric()), *TABLE),
    "fused user's metric": lambda: inference(fused(ol.Metric(users_metric)), *TABLE),
    "fused episodes": episodes,
    "fused gradient": lambda: gradient(fused(ol.Cosine()), *EMBEDDINGS),
    "fused tuning step": lambda: tuning_step("fused"),
}


def launches_for_a_tile(thunks):
    """Counts the launches in the loop that holds the kernels, or all of them if there is none."""
    thunks = re.sub(r"condition:\n.*", "", thunks)  # It does not run if the trips are known.
    launches = re.findall(r"^( *)\d+: (?!kAsync|kWhile)(k\w+)", thunks, re.MULTILINE)
    depth = max(len(indent) for indent, kind in launches if kind == "kCustomCall")
    return sum(len(indent) == depth for indent, _ in launches), depth > 0


def faults(program, case):
    """Returns what the compiled program does that it should not."""
    found = set()
    for line in program.text.splitlines():
        if not (op := re.search(r"= \(?(\w+)\[([\d,]*)\].*? (sort|scatter|custom-call)\(", line)):
            continue
        sizes = [int(size) for size in op[2].split(",") if size]
        is_sort = op[3] == "sort" or re.search(r'custom_call_target="[^"]*[sS]ort', line)
        if is_sort and max(sizes) >= LONG_AXIS and np.prod(sizes) >= 48 * max(sizes):
            found.add("sorts whole rows")
        if is_sort and case.is_fused and case.is_forward:
            found.add("sorts")
        if case.is_forward and op[3] == "scatter" and op[1].startswith(("f", "bf")):
            found.add("scatters floating-point numbers")
    if case.is_forward and program.mebibytes > MOST_MEBIBYTES:
        found.add(f"needs more than {MOST_MEBIBYTES} MiB")
    if case.is_fused and not program.kernels:
        found.add("has no fused kernel")
    elif case.is_fused and case.is_forward:
        loops = re.findall(r" while\(.*", program.text)
        if " conditional(" in program.text or not all("known_trip_count" in loop for loop in loops):
            found.add("makes the host wait")
        num_launches, has_tiles = launches_for_a_tile(program.thunks)
        if has_tiles and num_launches > case.most_launches:
            found.add(f"takes {num_launches} launches for a tile")
    return found


def require_working_checks(gpu):
    def careless(distances, labels):
        distances = jax.lax.cond(labels[0] > 0, jax.numpy.sort, jax.numpy.exp, distances)
        return jax.ops.segment_sum(distances.T, labels, 3)

    case = Case(careless, (floats(64, 100_000), np.zeros(100_000, "i4")), is_fused=True)
    program = compiled_for(gpu, careless, *case.arguments)
    program = program._replace(kernels=["stand-in"], thunks=" 1: kCustomCall\n" * 21)
    if len(faults(program, case)) != 5:
        sys.exit("The check no longer sees the faults of a careless program. Has XLA changed?")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gpu", choices=DEVICES)
    parser.add_argument("cases", nargs="*", default=[""], help="how the names of the cases begin")
    args = parser.parse_args()
    require_working_checks(args.gpu)
    failed = False
    names = [name for name in CASES if name.startswith(tuple(args.cases))]
    if not names:
        parser.error(f"The cases are {list(CASES)}.")
    for name in names:
        case = CASES[name]()
        program = compiled_for(args.gpu, case.function, *case.arguments)
        found = faults(program, case)
        facts = [f"{program.mebibytes} MiB"]
        if program.kernels:
            registers, spills = zip(*map(registers_and_spills, program.kernels), strict=True)
            num_launches, has_tiles = launches_for_a_tile(program.thunks)
            if case.is_forward:
                facts.append(f"{num_launches} launches {'a tile' if has_tiles else 'in all'}")
            facts.append(f"{max(registers)} registers, {max(spills)} bytes spilled")
            if args.gpu == "H100" and max(spills):
                found.add("spills registers")
        verdict = "; ".join(sorted(found)).upper() or "passes"
        print(
            f"JAX {jax.__version__}, {args.gpu}, {name}: {', '.join(facts)}: {verdict}", flush=True
        )
        failed |= bool(found)
    sys.exit(failed)


if __name__ == "__main__":
    main()
