import jax
import matplotlib
import pytest

jax.config.update("jax_num_cpu_devices", 4)
matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(request):
    """Compiling is most of the suite's time, so XLA optimises only where a module asks for it."""
    optimise = getattr(request.module, "OPTIMISE", False) or request.config.getoption("optimise")
    jax.config.update("jax_disable_most_optimizations", not optimise)
    yield
    jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile every test as for a user")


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
