import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import greedy

import optlik_jax as ol
from optlik_jax._src.solvers.knapsack import library

WITHOUT_KERNEL = """
import optlik_jax as ol
ol.show_config()
print("value", ol.load("native.npz").predict_proba(1.75))
ol.Wasserstein(0.1, solver="native")
"""


@pytest.mark.kernel
def test_the_default_solver_on_a_cpu_is_the_kernel(capsys):
    arguments = ol.Wasserstein(0.1), np.zeros((4, 2)), np.zeros((1, 2))
    lowered = jax.jit(ol.likelihood).trace(*arguments).lower(lowering_platforms=("cpu",))
    assert "optlik_jax_kernel" in lowered.as_text()
    ol.show_config()
    printed = capsys.readouterr().out
    assert ol.__version__ in printed
    assert printed.split("CPU kernel: ")[1].strip() in ("avx512", "avx2", "neon", "baseline")


@pytest.mark.kernel
def test_without_the_kernel_a_model_opens_and_native_says_what_is_needed(tmp_path):
    samples = ol.Samples([0.0, 1.0, 4.0, 5.0], [0, 0, 1, 1])
    ol.save(tmp_path / "native.npz", ol.Classifier(ol.Wasserstein(0.1, solver="native"), samples))
    options = {"env": os.environ | {"OPTLIK_JAX_KERNEL": "none"}, "cwd": tmp_path, "text": True}
    result = subprocess.run([sys.executable, "-c", WITHOUT_KERNEL], capture_output=True, **options)
    assert "CPU kernel: none" in result.stdout
    assert "value [0.75" in result.stdout or "value [0.7499" in result.stdout
    assert "C++ compiler" in result.stderr


@pytest.mark.cpu
def test_the_suite_can_be_collected_without_the_kernel():
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-p", "no:cacheprovider"]
    options = {"env": os.environ | {"OPTLIK_JAX_KERNEL": "none"}, "cwd": Path(__file__).parents[2]}
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout[-2000:]


def test_without_a_cpu_back_end_jaxlib_is_not_blamed(monkeypatch):
    def devices(backend):
        raise RuntimeError(f"Unknown backend {backend}. Available backends are ['cuda']")

    monkeypatch.setattr(jax, "devices", devices)
    status = library.load.__wrapped__()  # A warning would be an error here.
    assert status.instruction_set is None
    assert "without a CPU back end" in status.reason


REFUSED = """
import jax, optlik_jax as ol
ol._src.solvers.knapsack.library.load()  # Before JAX starts.
print("value", ol.likelihood(ol.Wasserstein(0.25), [0.0, 1.0], 0.0))
ol.show_config()
"""


@pytest.mark.kernel
def test_a_kernel_that_jaxlib_refuses_gives_way_to_pure_jax(tmp_path):
    source = Path(library.__file__).parent / "csrc"
    (folder := tmp_path / library.TARGET).mkdir()
    (folder / "__init__.py").touch()
    (old := tmp_path / "old.h").write_text(
        '#include "xla/ffi/api/c_api.h"\n#undef XLA_FFI_API_MINOR\n#define XLA_FFI_API_MINOR 0\n'
    )
    flags = ["-std=c++17", "-w", "-shared", "-fPIC", "-I", jax.ffi.include_dir(), "-include", old]
    files = source / "ffi.cc", source / "kernel.cc"
    subprocess.run(["c++", *flags, *files, "-o", folder / "libbaseline.so"], check=True)
    # An editable install's own finder would come before the path.
    found_first = (
        f"import sys, importlib.util as u; s = u.spec_from_file_location({library.TARGET!r}, "
    )
    found_first += f"'{library.TARGET}/__init__.py'); sys.modules[s.name] = u.module_from_spec(s)"
    options = {"env": os.environ | {"OPTLIK_JAX_KERNEL": "baseline"}, "cwd": tmp_path, "text": True}
    result = subprocess.run(
        [sys.executable, "-c", found_first + REFUSED], capture_output=True, **options
    )
    assert "value 0.75" in result.stdout, result.stderr
    assert "CPU kernel: none, since this jaxlib refuses it" in result.stdout
    assert "--force-reinstall" in result.stderr


def test_far_queries_in_any_order_leave_the_answers_alone():
    """Each far query moves few rows, so the next batch is full, and has to be split."""
    rng = np.random.default_rng(0)
    points, x = rng.normal(size=(40_000, 2)), rng.normal(size=(256, 2))
    x[[0, 128]] = 300
    values = np.asarray(ol.likelihood(ol.Wasserstein(1.0, ol.L2()), points, x))
    distances = (
        np.linalg.norm(x[::16, None] - points, axis=-1),
        np.linalg.norm(x[1::16, None] - points, axis=-1),
    )
    for found, rows in zip((values[::16], values[1::16]), distances, strict=True):
        np.testing.assert_allclose(
            found, [greedy(d, 1.0, np.ones(len(d))) for d in rows], rtol=1e-4
        )
