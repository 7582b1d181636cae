import gc
import os
import subprocess
import sys

import jax
import matplotlib
import pytest

from optlik_jax._src.runtime import compiling
from optlik_jax._src.solvers.knapsack import library

jax.config.update("jax_num_cpu_devices", 4)
matplotlib.use("Agg")
gc.set_threshold(50_000)  # Tracing makes many objects, and few of them are garbage.


def pytest_addoption(parser):
    parser.addoption("--quick-compile", action="store_true", help="trade run time for compile time")
    parser.addoption("--strict-promotion", action="store_true", help="forbid implicit promotion")


def pytest_configure(config):
    """Compiling is most of the suite's time, and XLA's older code generator halves it."""
    config.addinivalue_line("markers", "kernel: the test needs the compiled CPU kernel")
    if config.getoption("strict_promotion"):
        jax.config.update("jax_numpy_rank_promotion", "raise")
        jax.config.update("jax_numpy_dtype_promotion", "strict")
    if config.getoption("quick_compile") and "XLA_FLAGS" not in os.environ:
        flags = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"}
        # A flag that this XLA does not know would abort the process.
        probe = [sys.executable, "-c", "import jax; jax.devices()"]
        if subprocess.run(probe, env=os.environ | flags, capture_output=True).returncode == 0:
            os.environ.update(flags)


def pytest_runtest_setup(item):
    if item.get_closest_marker("kernel") and not library.is_available():
        pytest.skip(f"there is no CPU kernel, since {library.load().reason}")


@pytest.fixture(autouse=True, scope="module")
def compiler_effort(request):
    """Under `--quick-compile` nothing is optimised. `make test-strict` compiles as for a user."""
    quick = request.config.getoption("quick_compile") and not hasattr(request.module, "OPTIMISED")
    jax.config.update("jax_disable_most_optimizations", quick)
    with pytest.MonkeyPatch.context() as patch:
        if quick:
            patch.setattr(compiling.Effort.LIGHT, "_value_", compiling.Effort.LEAST.value)
        yield
    jax.clear_caches()
    compiling.jitted.cache_clear()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def compilations():
    """A list that grows by one with each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
