"""The joint solver beside CVXPY with Clarabel, and its memory on a large problem."""

import resource

import cvxpy as cp
import jax
import numpy as np
from scipy.spatial.distance import cdist
from timing import best_times, hardware, header, row

import optlik_jax as ol

RADIUS = 0.3


def problem(count, observations):
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, 3)), rng.normal(size=(observations, 3))


def ours(points, x):
    def solve():
        return ol.solve_joint(ol.Wasserstein(RADIUS), points, x)

    return best_times({"ours": solve}, repeats=2)["ours"], solve()


def clarabel(points, x):
    """The solver's own time, without CVXPY's modelling, and the value."""
    plan = cp.Variable((len(points), len(x)), nonneg=True)  # In units of one sample's weight.
    cost = cp.sum(cp.multiply(cdist(points, x, "cityblock"), plan))
    program = cp.Problem(
        cp.Maximize(cp.sum(cp.log(cp.sum(plan, 0)))),
        [cost <= RADIUS * len(points), cp.sum(plan, 1) <= 1],
    )
    value = program.solve(solver=cp.CLARABEL) - len(x) * np.log(len(points))
    return program.solver_stats.solve_time, value


if __name__ == "__main__":
    print(hardware())
    header("size", "solver", "seconds", "steps", "value", "gap", "converged", name="joint")
    for size in [(10_000, 200), (1000, 100)]:
        for dtype in ("float32", "float64"):
            with jax.enable_x64(dtype == "float64"):
                time, found = ours(*problem(*size))
                cells = found.steps, f"{found.value:.5f}", f"{found.gap:.1e}", found.converged
            row(size, dtype, f"{time:.2f}", *cells)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts KiB.
    peer_time, value = clarabel(*problem(*size))
    row(size, "Clarabel", f"{peer_time:.2f}", "", f"{value:.5f}", "", "")
    print(f"\nIn float64: {peer_time / time:.0f} times faster. Peak resident: {peak:.0f} MiB.")
