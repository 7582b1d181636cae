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

TARGET = "optlik_jax_kernel"
# What `optlik_interface` in csrc/ffi.cc returns.
_INTERFACE = 1
# Names an instruction set to use in place of the best, or "none" for pure JAX.
_OVERRIDE = "OPTLIK_JAX_KERNEL"


class Status(NamedTuple):
    """The instruction set in use, or None with the reason."""

    instruction_set: str | None
    reason: str = ""


@functools.cache
def load() -> Status:
    """Registers the kernel with XLA, once."""
    wanted = os.environ.get(_OVERRIDE)
    if wanted == "none":
        return Status(None, f"{_OVERRIDE}=none turns it off")
    spec = importlib.util.find_spec(TARGET)
    folders = [Path(f) for f in (spec and spec.submodule_search_locations) or []]
    folder = next((f for f in folders if (f / "libbaseline.so").exists()), None)
    if folder is None:
        return Status(None, "it was not built when optlik_jax was installed")
    try:
        baseline = ctypes.CDLL(str(folder / "libbaseline.so"))
        if baseline.optlik_interface() != _INTERFACE:
            return Status(None, "it was built for another release of optlik_jax")
        baseline.optlik_instruction_sets.restype = ctypes.c_char_p
        runs = baseline.optlik_instruction_sets().decode().split()
        if wanted and wanted not in runs:
            raise ValueError(f"{_OVERRIDE} is {wanted!r}, but this CPU runs {runs}, or 'none'.")
        name = wanted or runs[0]
        handler = ctypes.CDLL(str(folder / f"lib{name}.so")).optlik_handler
    except OSError as error:
        return Status(None, f"it does not load ({error})")
    try:
        # Before the back end starts, a registration only waits, and a refusal then stops the start.
        jax.devices("cpu")
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    except RuntimeError as error:
        reason = (
            f"this jaxlib refuses it ({error}). To build one that it accepts, install optlik_jax "
            "again with pip's --force-reinstall --no-deps --no-cache-dir"
        )
        warnings.warn(f"optlik_jax runs without its CPU kernel, since {reason}.", stacklevel=2)
        return Status(None, reason)
    return Status("neon" if platform.machine() in ("aarch64", "arm64") else name)


def is_available() -> bool:
    """Whether programs for a CPU can call the kernel."""
    return load().instruction_set is not None


def require() -> None:
    """Raises an error that says how to get the kernel, if it is missing."""
    if not is_available():
        raise ValueError(
            f"solver='native' needs the compiled kernel, but {load().reason}. Building it needs a "
            "C++ compiler (GCC or Clang): install one and reinstall, or use solver='auto'."
        )
