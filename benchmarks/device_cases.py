"""The cases of the device check. Each yields its programs, the library's before the peers'."""

import functools
from pathlib import Path
from typing import NamedTuple

import device_peers
import float64
import jax
import jax.numpy as jnp
import numpy as np
import plain_jax
from device_programs import GRADIENT_TOLERANCE, Program, gradient_error, relative_error

import optlik_jax as ol

# The queries, or the episodes, that are checked against float64.
NUM_CHECKED = 8
# Plain JAX takes its chunks one after another, so this many pairs show its rate.
PLAIN_PAIRS = 2**30


class Options(NamedTuple):
    quick: bool
    solvers: list[str]
    with_peers: bool
    embeddings: Path | None


class Bank:
    """Normal rows in classes of some sizes, at radii that move about `moving` rows of each."""

    def __init__(self, name, metric, num_queries, sizes, num_features, moving):
        self.name, self.metric = name, metric
        rng = np.random.default_rng(0)
        self.labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
        self.points = rng.standard_normal((len(self.labels), num_features), np.float32)
        self.queries = rng.standard_normal((num_queries, num_features), np.float32)
        self.samples = ol.Samples(self.points, self.labels)
        self.pairs = num_queries * len(self.labels)

        self.checked = np.linspace(0, num_queries - 1, NUM_CHECKED).astype(int)
        table = float64.distances(metric, self.queries[self.checked], self.points)
        nearest = np.sort(table[:, self.labels == np.argmax(sizes)])[:, :moving].mean()
        # A class that has no more rows than that moves most of them.
        self.radii = np.float32(nearest * np.minimum(moving / np.asarray(sizes), 0.8))
        self.exact = float64.solve(table, self.labels, self.radii)

    def method(self, solver):
        return ol.Wasserstein(self.radii, getattr(ol, self.metric)(), solver)

    def value(self, solver):
        """The log-likelihoods, from a prepared model. The peers prepare their samples too."""
        prior = np.ones(len(self.radii))
        model = ol.prepare(ol.Classifier(self.method(solver), self.samples, prior))
        arguments = model, jax.device_put(self.queries)

        def error(run):
            logits = np.asarray(run(*arguments)[self.checked], float)
            return relative_error(len(prior) * np.exp(logits), self.exact.values)

        return Program(self.name, solver, logits_of, arguments, self.pairs, error)

    def gradient(self, solver):
        """The gradient of a weighted sum of the likelihoods, for the queries and the samples."""
        method, labels = self.method(solver), self.labels
        rng = np.random.default_rng(1)
        cotangents = rng.standard_normal((len(self.queries), len(self.radii)), np.float32)
        variables = jax.device_put((self.queries, self.points))

        def total(queries, points, cotangents):
            return (cotangents * ol.likelihood(method, ol.Samples(points, labels), queries)).sum()

        def error(run):
            some = np.zeros_like(cotangents)
            some[self.checked] = cotangents[self.checked] * self.exact.is_smooth
            to_queries, to_points = run(*variables, some)
            to_distances = some[self.checked][:, labels] * self.exact.slopes
            exact = float64.cosine_gradients(self.queries[self.checked], self.points, to_distances)
            return gradient_error((to_queries[self.checked], to_points), exact)

        function = jax.jit(jax.grad(total, (0, 1)))
        arguments = *variables, jax.device_put(cotangents)
        name = f"{solver}, gradient"
        return Program(self.name, name, function, arguments, self.pairs, error, GRADIENT_TOLERANCE)

    def peers(self):
        rule, bank = device_peers.sorting_rule(self.metric, self.points, self.labels, self.radii)
        # The checked queries go first.
        num_queries = 2 ** int(np.log2(PLAIN_PAIRS // len(self.labels)))
        queries = np.r_[self.queries[self.checked], self.queries[NUM_CHECKED:num_queries]]
        arguments = bank, jax.device_put(queries)

        def error(run):
            return relative_error(run(*arguments)[:NUM_CHECKED], self.exact.values)

        name = f"plain JAX, {len(queries)} queries"
        yield Program(self.name, name, rule, arguments, len(queries) * len(self.labels), error)
        yield from searches(self.name, self.metric, self.points, self.queries)


@jax.jit
def logits_of(model, queries):
    return model.logits(queries)


def searches(case, metric, points, queries):
    for name, search in device_peers.torch_searches(metric, points, queries).items():
        yield Program(case, name, search, pairs=len(queries) * len(points))


def zipf_sizes(num_rows, num_classes):
    """Class `c` has a share of `1 / (c + 1)`, and at least one row."""
    shares = 1 / np.arange(1, num_classes + 1)
    sizes = 1 + ((num_rows - num_classes) * shares / shares.sum()).astype(int)
    sizes[0] += num_rows - sizes.sum()
    return sizes


def embedding_bank(quick):
    if quick:
        return Bank("embeddings", "Cosine", 64, [32] * 40, 64, moving=3)
    return Bank("embeddings", "Cosine", 8192, [128] * 1024, 384, moving=3)


def long_tail_bank(quick):
    if quick:
        return Bank("a long tail", "Cosine", 64, zipf_sizes(1280, 100), 64, moving=3)
    return Bank("a long tail", "Cosine", 8192, zipf_sizes(131_072, 10_000), 384, moving=3)


def table_bank(quick, moving):
    name = f"a table, {moving} rows move"
    if quick:
        return Bank(name, "L1", 64, [3000] * 2, 32, moving)
    return Bank(name, "L1", 8192, [500_000] * 2, 32, moving)


def embeddings(options):
    bank = embedding_bank(options.quick)
    yield from map(bank.value, options.solvers)
    yield from map(bank.gradient, options.solvers)
    if options.with_peers:
        yield from bank.peers()


def long_tail(options):
    bank = long_tail_bank(options.quick)
    yield from map(bank.value, options.solvers)
    if options.with_peers:
        yield from bank.peers()


def table(options):
    for moving in (10, 1000):
        bank = table_bank(options.quick, moving)
        yield from map(bank.value, options.solvers)
        if options.with_peers and moving == 10:  # Their time does not depend on the radius.
            yield from bank.peers()


def with_solver(clf, solver):
    method = ol.Wasserstein(clf.method.radius, clf.method.metric, solver)
    return ol.Classifier(method, clf.samples, clf.prior, clf.temperature)


def in_float64(function, *arguments):
    """Calls a function on the CPU, with every float in its arguments widened."""

    def widened(leaf):
        leaf = np.asarray(leaf)
        return jnp.asarray(leaf.astype(float) if leaf.dtype.kind == "f" else leaf)

    with jax.enable_x64(), jax.default_device("cpu"):
        return jax.device_get(jax.jit(function)(*jax.tree.map(widened, arguments)))


def episodes(options):
    num_episodes, num_features = (NUM_CHECKED, 64) if options.quick else (256, 384)
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(20), 5)
    centres = rng.standard_normal((num_episodes, 20, num_features), np.float32)
    noise = rng.standard_normal((2, num_episodes, 100, num_features), np.float32)
    points, queries = centres[:, labels] + 3 * noise
    pairs = num_episodes * 100 * 100

    def likelihoods(solver, points, queries):
        head = with_solver(ol.few_shot(ol.Samples(points, labels)), solver)
        return ol.likelihood(head.method, head.samples, queries)

    def gradients(solver, points, queries, cotangents):
        _, pull_back = jax.vjp(functools.partial(likelihoods, solver), points, queries)
        return pull_back(cotangents)

    def smooth_pairs(points, queries):
        """Marks where the rows near the threshold lie far enough apart for float32 to order."""
        metric = ol.few_shot(ol.Samples(points, labels)).method.metric
        differences = metric.embed_queries(queries)[:, None] - metric.embed(points)
        in_order = jnp.sort(jnp.linalg.norm(differences, axis=-1).reshape(100, 20, 5))
        return (jnp.diff(in_order) > float64.NEAR_TIE * in_order[..., 1:]).all(-1)

    checked = points[:NUM_CHECKED], queries[:NUM_CHECKED]
    cotangents = rng.standard_normal((num_episodes, 100, 20), np.float32)
    cotangents[:NUM_CHECKED] *= in_float64(jax.vmap(smooth_pairs), *checked)
    exact_values = in_float64(jax.vmap(functools.partial(likelihoods, "greedy")), *checked)
    exact_gradients = in_float64(
        jax.vmap(functools.partial(gradients, "greedy")), *checked, cotangents[:NUM_CHECKED]
    )
    arguments = jax.device_put((points, queries, cotangents))

    def value_error(run):
        return relative_error(run(*arguments[:2])[:NUM_CHECKED], exact_values)

    def error(run):
        return gradient_error([array[:NUM_CHECKED] for array in run(*arguments)], exact_gradients)

    for solver in options.solvers:
        value, gradient = (
            jax.jit(jax.vmap(functools.partial(f, solver))) for f in (likelihoods, gradients)
        )
        yield Program("episodes", solver, value, arguments[:2], pairs, value_error)
        name = f"{solver}, gradient"
        yield Program("episodes", name, gradient, arguments, pairs, error, GRADIENT_TOLERANCE)

    def plain(points, queries):
        """It compares plain directions, which is less work than `few_shot`'s."""
        points, queries = map(device_peers.unit_length, (points, queries))
        return plain_jax.likelihood_by_product(points.reshape(20, 5, -1), queries, 0.7)

    if options.with_peers:
        yield Program("episodes", "plain JAX", jax.jit(jax.vmap(plain)), arguments[:2], pairs)


def read_embeddings(options):
    """Returns a name, and `x, y, queries, answers`. Without a file they are simulated."""
    if options.embeddings is not None:
        with np.load(options.embeddings) as file:
            x, y, queries, answers = (file[name] for name in ("x", "y", "queries", "answers"))
        step = 10 if options.quick else 1
        return options.embeddings.stem, x[::step], y[::step], queries[::step], answers[::step]

    num_rows, num_classes, num_features = (400, 10, 64) if options.quick else (13_000, 77, 384)
    rng = np.random.default_rng(0)
    y = np.arange(num_rows) % num_classes
    centres = rng.normal(size=(num_classes, num_features))
    x = np.float32(float64.unit_length(centres[y] + 2 * rng.normal(size=(num_rows, num_features))))
    split = 3 * num_rows // 4
    return "simulated embeddings", x[:split], y[:split], x[split:], y[split:]


def real_data(options):
    case, x, y, host_queries, answers = read_embeddings(options)
    fitted = ol.fit(x, y, progress=False)
    queries, pairs = jax.device_put(host_queries), len(x) * len(host_queries)
    checked = np.linspace(0, len(queries) - 1, 8 * NUM_CHECKED).astype(int)
    exact = in_float64(
        ol.Classifier.predict_proba, with_solver(fitted, "greedy"), host_queries[checked]
    )

    def program(name, function, *arguments):
        def error(run):
            return np.abs(np.asarray(run(*arguments))[checked] - exact).max()

        return Program(case, name, function, arguments, pairs, error)

    for solver in options.solvers:
        clf = with_solver(fitted, solver)
        yield program(f"{solver}, predict_proba", clf.predict_proba, queries)
        yield program(f"{solver}, predict_batches", ol.predict_batches, clf, host_queries)
        under_jit = jax.jit(ol.PreparedClassifier.predict_proba)
        yield program(f"{solver}, prepared, under jit", under_jit, ol.prepare(clf), queries)
        tune = functools.partial(
            ol.tune, learn="radius", validation=(host_queries, answers), progress=False
        )
        yield Program(case, f"{solver}, tune", tune, (clf,))
    if options.with_peers:
        yield from searches(case, "Cosine", x, host_queries)


CASES = {case.__name__: case for case in (embeddings, long_tail, table, episodes, real_data)}
