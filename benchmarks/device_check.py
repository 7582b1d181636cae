"""Checks the library on the device that JAX finds, and prints one table to paste into a report.

It runs the test suite there, and times the solvers beside plain JAX.
"""

import argparse
import collections
import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

# The suite starts processes of its own, and each would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import numpy as np
import plain_jax
from timing import best_times, hardware, header, row

import optlik_jax as ol

ROOT = Path(__file__).parent.parent
# Queries, classes, rows in a class, and features.
SHAPES = [(100, 20, 5, 128), (1024, 77, 130, 384), (8192, 2, 50_000, 32)]
QUICK_SHAPES = [(100, 20, 5, 128), (64, 2, 2000, 32)]
QUICK_TESTS = ["tests/solvers/test_greedy.py", "tests/serving/test_sharding.py"]
# A radius at which about this many rows move, of a class that has more.
MOVING_ROWS = 3
# Plain JAX writes out every distance, and sorts them. With more it could run out of memory.
MAX_PLAIN_PAIRS = 2**28


def run_suite(tests):
    """Returns the table's rows for the suite, and whether it passed."""
    if importlib.util.find_spec("pytest") is None:
        return [("tests", "skipped", 'pytest is not installed: pip install ".[test]"')], True
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.xml")
        command = [sys.executable, "-m", "pytest", "-q", "--device-check", f"--junitxml={report}"]
        status = subprocess.run([*command, *tests], cwd=ROOT, stdout=sys.stderr).returncode
        if not report.exists():
            return [("tests", "FAILED", f"pytest ended with status {status}")], False
        cases = list(ElementTree.parse(report).iter("testcase"))

    failed = [c for c in cases if c.find("failure") is not None or c.find("error") is not None]
    skips = [skip for case in cases if (skip := case.find("skipped")) is not None]
    reasons = collections.Counter(map(reason_for, skips))
    rows = [("tests", f"{len(cases) - len(failed) - len(skips)} passed", "")]
    rows += [("tests", "FAILED", f"{c.get('classname')}.{c.get('name')}") for c in failed]
    rows += [("tests", f"{count} skipped", reason) for reason, count in reasons.most_common()]
    return rows, status == 0


def reason_for(skip):
    """A skipped file has its reason in the element's text, and a skipped test in its message."""
    if skip.get("message") == "collection skipped":
        return skip.text.rpartition("Skipped: ")[2].rstrip("')\"")
    return skip.get("message")


def time_solvers(num_queries, num_classes, class_size, num_features):
    """Returns the table's rows for one shape, and whether the programs agree."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(num_classes, class_size, num_features)).astype("f4")
    x = jax.device_put(rng.normal(size=(num_queries, num_features)).astype("f4"))
    labels = np.repeat(np.arange(num_classes), class_size)
    samples = ol.Samples(points.reshape(-1, num_features), labels)
    radius = np.float32(MOVING_ROWS / class_size * (2 * num_features) ** 0.5)

    def ours(solver):
        return functools.partial(
            jax.jit(ol.likelihood), ol.Wasserstein(radius, ol.L2(), solver), samples, x
        )

    programs = {"sort": ours("sort"), "greedy": ours("greedy")}
    name = f"{num_queries} queries, {num_classes} x {class_size} rows, {num_features} features"
    skipped = []
    if num_queries * len(labels) <= MAX_PLAIN_PAIRS:
        plain = jax.jit(plain_jax.likelihood_by_product)
        programs["plain JAX"] = functools.partial(plain, jax.device_put(points), x, radius)
    else:
        skipped.append((name, "plain JAX skipped", "it would hold every distance in memory"))

    expected = np.asarray(programs["sort"]())
    errors = {key: np.abs(np.asarray(run()) / expected - 1).max() for key, run in programs.items()}
    rows = [
        (
            name,
            f"{key}: {1e3 * seconds:.2f} ms",
            "" if key == "sort" else f"{errors[key]:.0e} from sort",
        )
        for key, seconds in best_times(programs).items()
    ]
    return rows + skipped, max(errors.values()) < 1e-3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few tests, and small shapes")
    quick = parser.parse_args().quick

    # The suite goes first, since only one process at a time can hold a TPU.
    rows, passed = run_suite(QUICK_TESTS if quick else [])
    for shape in QUICK_SHAPES if quick else SHAPES:
        timings, agree = time_solvers(*shape)
        rows += timings
        passed &= agree

    header("check", "result", "detail")
    row("device", jax.devices()[0].platform, f"optlik_jax {ol.__version__}, {hardware()}")
    if os.environ.get("OPTLIK_JAX_AS_ACCELERATOR") == "1":
        row("device", "a stand-in", "OPTLIK_JAX_AS_ACCELERATOR=1 chooses as for a GPU")
    for cells in rows:
        row(*cells)
    row("overall", "passed" if passed else "FAILED", "")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
