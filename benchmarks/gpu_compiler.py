"""Compiles for NVIDIA GPUs with no device, and reads what the compilers made."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.experimental.mosaic.gpu import core as mosaic_core
from jax.experimental.mosaic.gpu import utils as mosaic_utils

# From NVIDIA's data sheets: compute capability, multiprocessors, shared memory in KiB, L2 in MiB.
DEVICES = {"T4": (7, 5, 40, 64, 4), "A100": (8, 0, 108, 164, 40), "H100": (9, 0, 132, 228, 50)}


class Compiled(NamedTuple):
    """A program's HLO, its working memory, its list of launches, and its Mosaic kernels' PTX."""

    text: str
    mebibytes: int
    thunks: str
    kernels: list[str]


def device(name):
    major, minor, cores, shared, cache = DEVICES[name]
    facts = {
        "core_count": cores,
        "fpus_per_core": 128 if major >= 9 else 64,
        "clock_rate_ghz": 1.4,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048 if major >= 8 else 1024,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": (shared - 1 if major >= 8 else shared) << 10,
        "shared_memory_per_core": shared << 10,
        "registers_per_core_limit": 1 << 16,
        "registers_per_block_limit": 1 << 16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "memory_bandwidth": 2 * 10**12,
        "l2_cache_size": cache << 20,
        "device_memory_size": 80 << 30,
    }
    info = " ".join(f"{key}: {value}" for key, value in facts.items())
    extension = "feature_extension: ACCELERATED_FEATURES" if major >= 9 else ""
    capability = f"cuda_compute_capability {{ major: {major} minor: {minor} {extension} }}"
    config = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA {name}" '
        f"gpu_device_info {{ {capability} {info} }}"
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def compiled_for(name, function, *arguments):
    """Compiles a function of arrays or shapes. Mosaic keeps the first GPU that a process names."""
    target = device(name)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), a.dtype, sharding=target), arguments
    )
    # With no device to ask, Mosaic would assume an H100.
    owner = mosaic_utils if hasattr(mosaic_utils, "_infer_arch") else mosaic_core
    with mock.patch.object(owner, "_infer_arch", lambda: DEVICES[name][:2]):
        lowered = jax.jit(function).lower(*shapes)

    with tempfile.TemporaryDirectory() as folder:
        dumps = {"MOSAIC_GPU_DUMP_TO": folder, "MOSAIC_GPU_DUMP_PTX": "1"}
        with mock.patch.dict(os.environ, dumps):
            program = lowered.compile({"xla_gpu_autotune_level": 0, "xla_dump_to": folder})
        kernels = [path.read_text() for path in sorted(Path(folder).glob("*.ptx"))]
        return Compiled(
            text=program.as_text(),
            mebibytes=program.memory_analysis().temp_size_in_bytes >> 20,
            thunks=next(Path(folder).glob("*thunk_sequence.txt")).read_text(),
            kernels=[ptx for ptx in kernels if "mosaic_gpu_kernel" in ptx],
        )


def registers_and_spills(ptx):
    """Assembles a kernel, and returns its registers and the bytes that it spills."""
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "kernel.ptx")).write_text(ptx)
        architecture = re.search(r"\.target (\w+)", ptx)[1]
        command = [shutil.which("ptxas"), "-v", f"-arch={architecture}", source, "-o", os.devnull]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    spills = re.findall(r"(\d+) bytes spill stores", log)
    return int(re.search(r"Used (\d+) registers", log)[1]), max(map(int, spills))
