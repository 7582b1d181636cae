import functools
import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from optlik_jax._src.fitting.tables import training
from optlik_jax._src.knapsack.solvers.native import library
from optlik_jax._src.staging import programs
from optlik_jax._src.staging.programs import Effort

os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(50_000)  # Tracing makes many objects, and few of them are garbage.
BRIEF_STEPS = 16


def new_program_cache():
    """Keeps every program, so that tests which lie far apart share them."""
    return functools.cache(programs._new_program)


def use_programs(patch, cache):
    patch.setattr(programs, "_programs", cache)
    patch.setattr(programs, "_cheap_programs", cache)


ACCELERATOR_PROGRAMS = new_program_cache()


def pytest_addoption(parser):
    parser.addoption("--quick-compile", action="store_true", help="trade run time for compile time")
    parser.addoption("--strict-promotion", action="store_true", help="forbid implicit promotion")
    parser.addoption(
        "--device-check", action="store_true", help="use one device, and what is installed"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "kernel: the test needs the C++ kernel")
    config.addinivalue_line("markers", "cpu: the test is about the choices that suit a CPU")
    config.addinivalue_line("markers", "devices(count): the test needs this many devices")
    config.addinivalue_line("markers", "processes: the test starts JAX in another process")
    config.addinivalue_line("markers", "optimised: the test runs too long for unoptimised code")
    config.addinivalue_line("markers", "brief_fits: the test is not about how well a fit learns")
    jax.config.update("jax_num_cpu_devices", 1 if config.getoption("device_check") else 4)
    if config.getoption("strict_promotion"):
        jax.config.update("jax_numpy_rank_promotion", "raise")
        jax.config.update("jax_numpy_dtype_promotion", "strict")
    if config.getoption("quick_compile"):
        compile_quickly()


def compile_quickly():
    """Compiling is most of the suite's time. The processes that tests start inherit these too."""
    jax.config.update("jax_traceback_in_locations_limit", 0)
    use_programs(pytest.MonkeyPatch(), new_program_cache())  # `room_for_programs` frees them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin.
    if "XLA_FLAGS" in os.environ:
        return
    # XLA's older code generator takes half the time, and one module for each program a fifth less.
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    # A flag that this XLA does not know would abort the process.
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    environment = os.environ | {"XLA_FLAGS": flags}
    if subprocess.run(probe, env=environment, capture_output=True).returncode == 0:
        os.environ["XLA_FLAGS"] = flags


def pytest_runtest_setup(item):
    if item.get_closest_marker("kernel") or item.get_closest_marker("cpu"):
        as_accelerator = os.environ.get("OPTLIK_JAX_AS_ACCELERATOR") == "1"
        if as_accelerator or jax.default_backend() != "cpu":
            pytest.skip("it is about the path for a CPU")
    if item.get_closest_marker("kernel") and library.load().instruction_set is None:
        pytest.skip(f"there is no C++ kernel, since {library.load().reason}")
    if (marker := item.get_closest_marker("devices")) and jax.device_count() < marker.args[0]:
        pytest.skip("it needs several devices")
    if item.get_closest_marker("processes") and jax.default_backend() == "tpu":
        pytest.skip("it starts another process, and only one can hold a TPU")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """On a user's machine, what cannot run there is skipped with its reason. In CI it fails."""
    try:
        return (yield)
    except (ModuleNotFoundError, TypeError) as error:
        if item.config.getoption("device_check") and (reason := reason_to_skip(repr(error))):
            pytest.skip(reason)
        raise


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    is_lenient = report.failed and collector.config.getoption("device_check")
    if is_lenient and (reason := reason_to_skip(str(report.longrepr))):
        report.outcome = "skipped"
        report.longrepr = (str(collector.path), 0, f"Skipped: {reason}")
    return report


def reason_to_skip(error):
    if missing := re.search(r"No module named '(?!optlik_jax)(\w+)", error):
        return f"{missing[1]} is not installed"
    return "a TPU has no float64" if "float64 on a TPU" in error else None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Saves time under `--quick-compile`. `make test-strict` compiles and fits as for a user."""
    is_quick = item.config.getoption("quick_compile") and not item.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", is_quick)
    with pytest.MonkeyPatch.context() as patch:
        if is_quick:
            patch.setattr(Effort.LIGHT, "_value_", Effort.LEAST.value)
        if is_quick and item.get_closest_marker("brief_fits"):
            patch.setattr(training, "_MAX_STEPS", BRIEF_STEPS)
        return (yield)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Modules share compiled programs, until those near Linux's limit of 65,530 memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_text().count("\n") > 25_000:
        jax.clear_caches()
        gc.unfreeze()
    # What outlives a module is mostly JAX's caches, which later collections need not visit.
    gc.collect()
    gc.freeze()


@pytest.fixture
def nothing_compiled(monkeypatch):
    """Hides the programs of other tests from this one, and keeps them for the next."""
    use_programs(monkeypatch, new_program_cache())


@pytest.fixture
def as_accelerator(monkeypatch):
    """Makes every choice as on a GPU. Programs do not know of it, so they are kept apart."""
    monkeypatch.setenv("OPTLIK_JAX_AS_ACCELERATOR", "1")
    use_programs(monkeypatch, ACCELERATOR_PROGRAMS)


@pytest.fixture(autouse=True)
def fused_runs_in_the_interpreter(request):
    """On a CPU, a test of that solver would otherwise get the default."""
    values = getattr(request.node, "callspec", None) and request.node.callspec.params.values()
    names = [getattr(value, "solver", value) for value in values or ()]
    if any(isinstance(name, str) and name == "fused" for name in names):
        request.getfixturevalue("as_accelerator")


@pytest.fixture
def as_accelerator_unless_native(solver, request):
    if solver != "native":
        request.getfixturevalue("as_accelerator")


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
