"""Finds and loads the compiled kernel, in the best instruction set that this CPU runs."""

import ctypes
import functools
import importlib.util
import os
import platform
import warnings
from pathlib import Path
from typing import NamedTuple

import jax

# The package that holds the libraries, and the name under which XLA knows the kernel.
TARGET = "optlik_jax_kernel"
# What `optlik_interface` in csrc/ffi.cc returns.
_INTERFACE = 2
# Names an instruction set to use in place of the best, or "none" for pure JAX.
_OVERRIDE = "OPTLIK_JAX_KERNEL"


class Status(NamedTuple):
    """The instruction set in use, or None with the reason."""

    instruction_set: str | None
    reason: str = ""


@functools.cache
def load() -> Status:
    """Registers the kernel with XLA, once, and says how that went."""
    requested = os.environ.get(_OVERRIDE)
    if requested == "none":
        return Status(None, f"{_OVERRIDE}=none turns it off")
    try:
        # Before the back end starts, a registration only waits, and a refusal then stops the start.
        jax.devices("cpu")
    except RuntimeError:
        return Status(None, "JAX runs without a CPU back end, as JAX_PLATFORMS may ask")
    folder = _find_folder()
    if folder is None:
        return Status(None, "it was not built when optlik_jax was installed")

    try:
        # Every CPU runs the baseline library, which says what else this one runs.
        baseline = ctypes.CDLL(str(folder / "libbaseline.so"))
        if baseline.optlik_interface() != _INTERFACE:
            return Status(None, "it was built for another release of optlik_jax")
        instruction_set = _choose_instruction_set(baseline, requested)
        handler = ctypes.CDLL(str(folder / f"lib{instruction_set}.so")).optlik_handler
    except OSError as error:
        return Status(None, f"it does not load ({error})")

    try:
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    except RuntimeError as error:
        reason = (
            f"this jaxlib refuses it ({error}). To build one that it accepts, install optlik_jax "
            "again with pip's --force-reinstall --no-deps --no-cache-dir"
        )
        warnings.warn(f"optlik_jax runs without its CPU kernel, since {reason}.", stacklevel=2)
        return Status(None, reason)
    # On Arm, the baseline is NEON.
    return Status("neon" if platform.machine() in ("aarch64", "arm64") else instruction_set)


def is_available() -> bool:
    """Returns whether programs for a CPU can call the kernel."""
    return load().instruction_set is not None


def require() -> None:
    """Raises an error that says how to get the kernel, if it is missing."""
    if not is_available():
        raise ValueError(
            f"solver='native' needs the compiled kernel, but {load().reason}. Building it needs a "
            "C++ compiler (GCC or Clang): install one and reinstall, or use solver='auto'."
        )


def _find_folder() -> Path | None:
    spec = importlib.util.find_spec(TARGET)
    if spec is None or spec.submodule_search_locations is None:
        return None
    for location in spec.submodule_search_locations:
        if Path(location, "libbaseline.so").exists():
            return Path(location)
    return None


def _choose_instruction_set(baseline: ctypes.CDLL, requested: str | None) -> str:
    baseline.optlik_instruction_sets.restype = ctypes.c_char_p
    supported = baseline.optlik_instruction_sets().decode().split()  # The best comes first.
    if not requested:
        return supported[0]
    if requested not in supported:
        raise ValueError(f"{_OVERRIDE} is {requested!r}, but this CPU runs {supported}, or 'none'.")
    return requested
