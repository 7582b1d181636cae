"""One row of the device check: a program, and how it is timed and checked."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from timing import seconds

VALUE_TOLERANCE = 1e-4
GRADIENT_TOLERANCE = 1e-3
# After its first call, a program is repeated this often, or until it has had this long.
MAX_CALLS = 15
MAX_SECONDS = 1.5


class Program(NamedTuple):
    """Something to time.

    Attributes:
        case: the data that it runs on.
        name: what it is.
        function: if it is jitted, it is compiled first, and XLA counts its working memory.
        arguments: those of the function.
        pairs: the (query, sample) pairs of one call, or 0 if that means nothing.
        error: takes the compiled function, and returns how far it is from float64.
        tolerance: the largest error that passes.
    """

    case: str
    name: str
    function: Callable
    arguments: tuple = ()
    pairs: int = 0
    error: Callable | None = None
    tolerance: float = VALUE_TOLERANCE


class Result(NamedTuple):
    seconds: float
    pairs: int
    compile_seconds: float
    working_bytes: int | None
    error: float | None
    passed: bool

    def cells(self):
        verdict = "passed" if self.passed else "FAILED"
        return (
            f"{1e3 * self.seconds:.2f}",
            f"{self.pairs / self.seconds:.2e}" if self.pairs else "",
            f"{self.compile_seconds:.1f}",
            "" if self.working_bytes is None else self.working_bytes >> 20,
            "" if self.error is None else f"{self.error:.0e}",
            "timed" if self.error is None else verdict,
        )


def measure(program):
    """Times a program, and then checks it."""
    start = time.perf_counter()
    function, working_bytes = program.function, None
    if hasattr(function, "lower"):
        function = function.lower(*program.arguments).compile()
        working_bytes = function.memory_analysis().temp_size_in_bytes
    jax.block_until_ready(function(*program.arguments))
    first = time.perf_counter() - start

    times = []
    while len(times) < MAX_CALLS and sum(times) < MAX_SECONDS:
        times.append(seconds(function, *program.arguments))
    median = statistics.median(times)

    error = None if program.error is None else float(program.error(function))
    passed = error is None or error <= program.tolerance  # NaN fails.
    return Result(median, program.pairs, max(first - median, 0), working_bytes, error, passed)


def relative_error(found, exact):
    """The largest over all the entries, or NaN if any is."""
    return np.max(np.abs(np.asarray(found, float) - exact) / np.maximum(np.abs(exact), 1e-30))


def gradient_error(found, exact):
    """The largest error in some arrays, each relative to its largest entry, or NaN if any is."""
    pairs = zip(found, exact, strict=True)
    return np.max([np.abs(np.asarray(a, float) - b).max() / np.abs(b).max() for a, b in pairs])
