import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import greedy

import optlik_jax as ol
from optlik_jax._src.knapsack.solvers.native import library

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


IN_ANOTHER_INSTALL = """
import importlib.util, sys
# An editable install's own finder would come before the path.
spec = importlib.util.spec_from_file_location("optlik_jax_kernel", "optlik_jax_kernel/__init__.py")
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
import optlik_jax as ol
ol._src.knapsack.solvers.native.library.load()  # Before JAX starts.
print("value", ol.likelihood(ol.Wasserstein(0.25), [0.0, 1.0], 0.0))
ol.show_config()
"""
# A handler that has only the version of an XLA that is too old.
TOO_OLD = """
#include "xla/ffi/api/c_api.h"
extern "C" XLA_FFI_Error* optlik_handler(XLA_FFI_CallFrame* frame) {
  auto* extension = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start);
  extension->metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, 0, 0};
  return nullptr;
}
"""


@pytest.fixture
def install(tmp_path):
    """A kernel's folder that has only the library which says what the CPU runs."""
    (folder := tmp_path / library.TARGET).mkdir()
    (folder / "__init__.py").touch()
    shutil.copy(library._find_folder() / "libcpu.so", folder)
    return folder


@pytest.mark.kernel
def test_a_kernel_that_jaxlib_refuses_gives_way_to_pure_jax(install):
    flags = ["-shared", "-fPIC", "-I", jax.ffi.include_dir(), "-o", install / "libbaseline.so"]
    subprocess.run(["c++", "-x", "c++", "-", *flags], input=TOO_OLD, text=True, check=True)
    command = [sys.executable, "-c", IN_ANOTHER_INSTALL]
    result = subprocess.run(command, capture_output=True, cwd=install.parent, text=True)
    assert "value 0.75" in result.stdout, result.stderr
    assert "CPU kernel: none, since this jaxlib refuses it" in result.stdout
    assert "--force-reinstall" in result.stderr


@pytest.mark.kernel
def test_a_kernel_for_another_cpu_is_never_loaded(install, monkeypatch):
    (install / "libavx512.so").write_text("Loading this would fail in another way.")
    monkeypatch.delenv("OPTLIK_JAX_KERNEL", raising=False)
    monkeypatch.setattr(library, "_find_folder", lambda: install)
    monkeypatch.setattr(library, "_instruction_sets_of", lambda cpu: ["avx2", "baseline"])
    with pytest.warns(UserWarning, match="instructions that this CPU lacks.*OPTLIK_JAX_BUILD=all"):
        assert library.load.__wrapped__().instruction_set is None


def test_an_instruction_set_that_was_not_built_gives_way_to_the_best(tmp_path):
    (tmp_path / "libavx2.so").touch()
    supported = ["avx512", "avx2", "baseline"]
    assert library._choose_instruction_set(tmp_path, supported, None) == "avx2"
    with pytest.warns(UserWarning, match="'baseline', which was not built"):
        assert library._choose_instruction_set(tmp_path, supported, "baseline") == "avx2"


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
