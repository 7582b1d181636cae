"""Finds and loads the C++ kernel, in the best instruction set that this CPU runs."""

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
# What `optlik_interface` in csrc/cpu.cc returns.
_INTERFACE = 3
# Names an instruction set to use in place of the best, or "none" for pure JAX.
_OVERRIDE = "OPTLIK_JAX_KERNEL"
_BUILD_ALL = "Installing with OPTLIK_JAX_BUILD=all"
_REINSTALL = "Install optlik_jax again with pip's --force-reinstall --no-deps --no-cache-dir"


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
    if os.name == "nt":
        return Status(None, "it is for Linux and macOS")
    folder = _find_folder()
    if folder is None:
        return Status(None, "it was not built when optlik_jax was installed")

    try:
        cpu = ctypes.CDLL(str(folder / "libcpu.so"))
        if cpu.optlik_interface() != _INTERFACE:
            return _without_kernel(f"it was built for another release. {_REINSTALL}")
        instruction_set = _choose_instruction_set(folder, _instruction_sets_of(cpu), requested)
        if instruction_set is None:
            return _without_kernel(
                f"it was built for instructions that this CPU lacks. {_REINSTALL}. "
                f"{_BUILD_ALL} builds it for every CPU"
            )
        handler = ctypes.CDLL(str(folder / f"lib{instruction_set}.so")).optlik_handler
    except OSError as error:
        return _without_kernel(f"it does not load ({error})")

    try:
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    except RuntimeError as error:
        return _without_kernel(
            f"this jaxlib refuses it ({error}). {_REINSTALL} --no-build-isolation, after "
            "installing scikit-build-core. It then takes this jaxlib's headers"
        )
    # On Arm, the baseline is NEON.
    return Status("neon" if platform.machine() in ("aarch64", "arm64") else instruction_set)


def _without_kernel(reason: str) -> Status:
    warnings.warn(f"optlik_jax runs without its C++ kernel, since {reason}.", stacklevel=3)
    return Status(None, reason)


def _find_folder() -> Path | None:
    spec = importlib.util.find_spec(TARGET)
    if spec is None or spec.submodule_search_locations is None:
        return None
    for location in spec.submodule_search_locations:
        if Path(location, "libcpu.so").exists():
            return Path(location)
    return None


def _instruction_sets_of(cpu: ctypes.CDLL) -> list[str]:
    """Returns those that this CPU runs, best first."""
    cpu.optlik_instruction_sets.restype = ctypes.c_char_p
    return cpu.optlik_instruction_sets().decode().split()


def _choose_instruction_set(
    folder: Path, supported: list[str], requested: str | None
) -> str | None:
    """Returns the one that was asked for, or else the best that was built and that runs here."""
    if requested and requested not in supported:
        raise ValueError(f"{_OVERRIDE} is {requested!r}, but this CPU runs {supported}, or 'none'.")
    usable = [name for name in supported if (folder / f"lib{name}.so").exists()]
    if requested in usable:
        return requested
    if requested and usable:
        warnings.warn(
            f"{_OVERRIDE} is {requested!r}, which was not built, so the kernel uses {usable[0]!r}. "
            f"{_BUILD_ALL} builds them all.",
            stacklevel=3,
        )
    return usable[0] if usable else None
