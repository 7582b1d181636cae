"""The annotations are of use to a user's type checker, and their shapes are true."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# The lines that mypy has to reject say so.
USER_SCRIPT = """
from typing import assert_type

import jax
import numpy as np

import optlik_jax as ol
from optlik_jax.sklearn import OptimisticClassifier

x = np.zeros((4, 2))
y = ["a", "a", "b", "b"]
clf = ol.fit(x, y)
assert_type(clf.method.radius, jax.Array)
assert_type(ol.fit(x, y, ol.Kernel(1.0)).method, ol.Kernel)
assert_type(ol.prepare(clf), ol.PreparedClassifier[ol.Wasserstein])
assert_type(ol.add_samples(clf, [[1.0, 2.0]], ["c"]), ol.Classifier[ol.Wasserstein])
assert_type(ol.remove_samples(OptimisticClassifier().fit(x, y), [0]), OptimisticClassifier)
ol.tune(clf, learn=("radius", "temperature"))
ol.Wasserstein([0.1, 0.2], ol.L2(), solver="sort")

ol.Wasserstein(0.1, solver="srot")  # rejected
ol.tune(clf, learn=("radios",))  # rejected
ol.Wasserstein(ol.L2())  # rejected
ol.Kernel(1.0, "gauss")  # rejected
clf.method.bandwidth  # rejected
"""
# The skipped packages are in no signature of ours, and would take half of the time.
MYPY_CONFIG = """
[mypy]
follow_imports = silent
cache_dir = {cache}

[mypy-polars.*,IPython.*,matplotlib.*,filelock.*]
follow_imports = skip
"""


def test_mypy_accepts_and_rejects_the_right_lines_of_a_script(tmp_path):
    pytest.importorskip("mypy")
    (script := tmp_path / "script.py").write_text(USER_SCRIPT)
    (config := tmp_path / "mypy.ini").write_text(MYPY_CONFIG.format(cache=os.devnull))
    command = [sys.executable, "-m", "mypy", "--config-file", config, script]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    errors = {int(line) for line in re.findall(r"script\.py:(\d+): error", result.stdout)}
    lines = enumerate(USER_SCRIPT.splitlines(), 1)
    assert errors == {number for number, line in lines if "# rejected" in line}, result.stdout


@pytest.mark.processes
def test_the_shapes_hold_under_the_runtime_checker():
    """It has to be set up before the package is imported, so it gets a process of its own."""
    pytest.importorskip("beartype")
    command = [sys.executable, "-m", "pytest", "-q", "--quick-compile", "-p", "no:cacheprovider"]
    command += [
        "--jaxtyping-packages=optlik_jax,runtime_checker.check",
        "tests/test_every_layer.py",
    ]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")}
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-5000:]
    assert "skipped" not in result.stdout
