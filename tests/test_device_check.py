"""The device check fails when it should. CI runs its quick form for the rest."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

BENCHMARKS = Path(__file__).parent.parent / "benchmarks"


@pytest.fixture
def programs(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    import device_programs

    return device_programs


def test_it_fails_without_an_accelerator():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "OPTLIK_JAX_AS_ACCELERATOR": ""}
    command = [sys.executable, BENCHMARKS / "device_check.py", "--quick"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 1
    assert "no GPU or TPU" in result.stderr


@pytest.mark.parametrize(("second", "passes"), [(1.00001, True), (1.01, False), (np.nan, False)])
def test_a_wrong_or_undefined_entry_fails_its_row(programs, second, passes):
    errors = [
        lambda run: programs.relative_error(run(), np.ones(2)),
        lambda run: programs.gradient_error(run()[:, None], np.ones((2, 1))),
    ]
    for error in errors:
        program = programs.Program("case", "name", lambda: np.array([1, second]), error=error)
        assert programs.measure(program).passed == passes
