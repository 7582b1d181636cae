"""What is installed, for bug reports and for checking that the C++ kernel was built."""

import importlib.metadata
import platform

import jax

from optlik_jax._src.core.version import __version__
from optlik_jax._src.knapsack.solvers.native import library


def show_config() -> None:
    """Prints the versions, the devices, and the C++ kernel's instruction set, or why it is absent.

    Example:
        >>> ol.show_config()
        optlik_jax...
    """
    print(f"optlik_jax {__version__} on Python {platform.python_version()}, {platform.machine()}")
    packages = ("jax", "jaxlib", "numpy", "optax", "chex", "jaxtyping", "narwhals")
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages))
    print(f"devices: {jax.device_count()} x {jax.devices()[0].device_kind}")
    instruction_set, reason = library.load()
    missing = f"none, since {reason}. Pure JAX gives the same answers."
    print(f"CPU kernel: {instruction_set or missing}")
