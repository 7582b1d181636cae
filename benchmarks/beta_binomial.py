"""Section 6.1: the mean KL(estimate || exact posterior) for a binomial with 20 trials."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import binom
from timing import header, row

import optlik_jax as ol

TRIALS, TRUTH, GRID = 20, 0.6, np.arange(1, 21) / 21
OUTCOMES = np.arange(TRIALS + 1)
LOG_EXACT = np.asarray(jax.nn.log_softmax(binom.logpmf(OUTCOMES[:, None], TRIALS, GRID)))
STEPS = np.outer(10.0 ** np.arange(-4, 1), np.arange(1, 10)).ravel()
METHODS = {
    "Wasserstein": (ol.Wasserstein, STEPS[18:37]),
    "KL": (ol.KL, STEPS[:20]),
    "exponential": (ol.Kernel, 1 / STEPS[28:38]),
}


def draws(rng, repeats, count):
    return rng.binomial(TRIALS, GRID.repeat(count), (repeats, len(GRID) * count))


def divergence(log_estimate, log_exact):
    return (jnp.exp(log_estimate) * (log_estimate - log_exact)).sum(-1)


@jax.jit
def errors(method, counts, observations):
    """One error for each repetition. Counts of each outcome give every size the same shapes."""

    def one(repetition):
        weights, x = repetition
        points, labels = np.tile(OUTCOMES, len(GRID)), np.arange(len(GRID)).repeat(len(OUTCOMES))
        samples = ol.Samples(points, labels, weights=weights)
        estimate = ol.log_posterior(ol.log_likelihood(method, samples, x))
        return divergence(estimate, jnp.asarray(LOG_EXACT)[x])

    return jax.lax.map(one, (counts, observations), batch_size=100)


def summary(values):
    return f"{np.mean(values):.3f} ± {np.std(values) / len(values) ** 0.5:.3f}"


def paper(rng, repeats):
    """The paper's experiment, in which the exact posterior picks the parameter."""
    header("samples a class", *(f"{name} (parameter)" for name in METHODS), name="beta_binomial")
    masses = binom.pmf(OUTCOMES, TRIALS, GRID[:, None])
    for count in (1, 2, 4, 8, 10):
        counts = rng.multinomial(count, masses, (repeats, len(GRID))).reshape(repeats, -1)
        observations, cells = rng.binomial(TRIALS, TRUTH, repeats), []
        for method, parameters in METHODS.values():
            table = np.array([errors(method(p), counts, observations) for p in parameters])
            best = table.mean(1).argmin()
            cells.append(f"{summary(table[best])} ({parameters[best]:.3g})")
        row(count, *cells)


def tuned(rng, repeats, count=10):
    """The parameter and the temperature come from leave-one-out on the simulations alone."""
    header(
        f"tuned with a temperature, {count} samples a class", "error", name="beta_binomial_tuned"
    )
    simulations, chances = draws(rng, repeats, count), binom.pmf(OUTCOMES, TRIALS, TRUTH)
    for name in ("Wasserstein", "exponential"):
        values = []
        for points in simulations:
            samples = ol.Samples(points, np.arange(len(GRID)).repeat(count))
            start = ol.Classifier(METHODS[name][0](1.0), samples)
            clf = ol.tune(start, learn=("radius", "temperature"), progress=False).classifier
            values.append(chances @ divergence(jax.nn.log_softmax(clf.logits(OUTCOMES)), LOG_EXACT))
        row(name, summary(values))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2000)
    parser.add_argument("--tuned-repeats", type=int, default=100)
    args = parser.parse_args()
    paper(np.random.default_rng(0), args.repeats)
    tuned(np.random.default_rng(1), args.tuned_repeats)
