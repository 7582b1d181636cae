"""Independent answers: SciPy's HiGHS, CVXPY, finite differences and plain NumPy."""

import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from optlik_jax._src.knapsack import table

FIXTURES = Path(__file__).parent / "fixtures"
SOLVERS = [
    pytest.param(name, marks=pytest.mark.kernel) if name == "native" else name
    for name in table.SOLVERS
]


def highs(distances, radius, weights):
    """The value of the linear program of Theorem 4.3, and its derivative in the radius."""
    weights = np.asarray(weights, float) / np.sum(weights, dtype=float)
    result = linprog(
        -np.ones(len(weights)),
        A_ub=np.asarray(distances, float)[None],
        b_ub=[float(radius)],
        bounds=np.c_[np.zeros(len(weights)), weights],
    )
    return -result.fun, -result.ineqlin.marginals[0]


def greedy_in_jax(distances, weights, radii):
    """`[Q, C]` from `[Q, N]` distances and `[C, N]` weights, for JAX to differentiate as it is."""

    def one(distances, weights, radius):
        order = jnp.argsort(distances)
        distances, masses = distances[order], weights[order] / weights.sum()
        spent_on_nearer = jnp.cumsum(jnp.pad((masses * distances)[:-1], (1, 0)))
        left = jnp.maximum(radius - spent_on_nearer, 0) / jnp.where(distances > 0, distances, 1)
        return jnp.where(distances > 0, jnp.minimum(masses, left), masses).sum()

    return jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, None))(distances, weights, radii)


def greedy(distances, radius, weights):
    """The same program by the paper's greedy rule in float64, for sizes beyond HiGHS."""
    order = np.argsort(distances)
    d, w = np.asarray(distances, float)[order], np.asarray(weights, float)[order]
    w = w / w.sum()
    return np.interp(radius, np.r_[0, np.cumsum(d * w)], np.r_[0, np.cumsum(w)])


def divergence_program(name, weights, index, radius):
    """The most mass on atom `index`, by the paper's program with a variable for every atom."""
    cp = pytest.importorskip("cvxpy", reason="cvxpy is not installed")
    nu, on = cp.Variable(len(weights), nonneg=True), np.flatnonzero(weights)
    w = weights[on]
    if name == "KL":
        divergence = cp.sum(cp.rel_entr(w, nu[on]))
    elif name == "Hellinger":
        divergence = 1 - np.sqrt(w) @ cp.sqrt(nu[on])
    elif name == "ChiSquared":
        divergence = w**2 @ cp.inv_pos(nu[on]) - 1
    else:
        divergence = cp.norm1(weights - nu)
    problem = cp.Problem(cp.Maximize(nu[index]), [cp.sum(nu) == 1, divergence <= radius])
    return problem.solve(solver=cp.CLARABEL)


def joint_program(distances, weights, radius, counts=1):
    """Theorem B.5 for distinct observations that occur `counts` times."""
    cp = pytest.importorskip("cvxpy", reason="cvxpy is not installed")
    plan = cp.Variable(distances.shape, nonneg=True)
    return cp.Problem(
        cp.Maximize(cp.sum(cp.multiply(counts, cp.log(cp.sum(plan, 0))))),
        [
            cp.sum(cp.multiply(distances, plan)) <= radius,
            cp.sum(plan, 1) <= weights / weights.sum(),
        ],
    ).solve(solver=cp.CLARABEL)


def moment(points, weights, x, ridge=0.0):
    """Theorem 3.1 in float64, with a pseudo-inverse: right on the affine span only."""
    points, x = np.asarray(points, float), np.asarray(x, float)
    covariance = np.cov(points.T, aweights=weights, bias=True) + ridge * np.eye(points.shape[1])
    spread = np.sqrt(np.diag(covariance))
    z = (x - np.average(points, 0, weights)) / spread
    inverse = np.linalg.pinv(covariance / spread / spread[:, None], rcond=1e-11)
    return 1 / (1 + np.einsum("qi,ij,qj->q", z, inverse, z))


def slope(function, at, direction, step=1e-6):
    """A central difference along a direction."""
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)


def blobs(seed, rows, features, classes, separation=1.5):
    """Gaussian classes in float32."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(rows) % classes
    centres = separation * rng.normal(size=(classes, features))
    return (centres[labels] + rng.normal(size=(rows, features))).astype(np.float32), labels


def polars():
    """Imports Polars only when a test uses it, so that a machine without it runs the others."""
    return importlib.import_module("polars")


def is_interpreted(solver):
    """Pallas' interpreter takes some microseconds a row, so the largest tests give it fewer."""
    return solver == "fused" and jax.default_backend() == "cpu"
