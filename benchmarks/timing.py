"""Timing and tables for the benchmark scripts."""

import csv
import multiprocessing
import os
import platform
import re
import time
from pathlib import Path

import jax
import numpy as np

RESULTS = Path(__file__).parent / "results"
VECTORS = {"avx512bw": "AVX-512", "avx2": "AVX2"}
_open_table = []


def hardware():
    """One line that names the device and the versions."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = found[1] if found else platform.processor()
    flags = info.read_text().split() if info.exists() else []
    cpu += next((f" with {name}" for flag, name in VECTORS.items() if flag in flags), "")
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__} on {device}; host: {cpu}, {os.cpu_count()} cores"


def seconds(function, *arguments):
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def best_times(functions, repeats=3):
    """The least time of each function after a warm-up. They take turns, so noise hits them all."""

    def after_a_rest(function):
        time.sleep(0.05)  # OpenMP's threads spin for a while after their work, and would slow it.
        return seconds(function)

    rounds = [{n: after_a_rest(f) for n, f in functions.items()} for _ in range(repeats + 1)]
    return {name: min(times[name] for times in rounds[1:]) for name in functions}


def in_new_process(function, *arguments):
    """Calls a function where nothing has been compiled or allocated yet."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def row(*cells):
    """Prints a row of a Markdown table, and adds it to the table's file if it has one."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    for path in _open_table:
        with path.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow(cells)


def header(*cells, name=None):
    """Starts a Markdown table. With a name, it is also written to results/<name>.csv."""
    _open_table[:] = [RESULTS / f"{name}.csv"] if name else []
    for path in _open_table:
        RESULTS.mkdir(exist_ok=True)
        path.write_text("")
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
