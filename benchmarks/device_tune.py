"""Times the choices that were guessed without a device, each checked against float64.

Those are the fused solver's plan, an accelerator's tile sizes, and which solver suits a problem.
Every setting needs a program of its own, so they are all compiled first, on every core.
"""

import dataclasses
import os
import traceback
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
from device_cases import Bank, embedding_bank, long_tail_bank, table_bank
from device_programs import measure
from timing import hardware, header, row

from optlik_jax._src.knapsack.solvers.fused import plan
from optlik_jax._src.knapsack.solvers.sort import plan as sort_plan
from optlik_jax._src.staging import backend

# Each changes one thing from the default.
PLANS = [{}, {"lanes": 128}, {"lanes": 512}, {"depth": 4}, {"depth": 6}, {"depth": 12}]
PLANS += [{"unrolled_rows": 8}, {"tile_numbers": 2**26}]
SPLITS = [{"piece_rows": 128}, {"piece_rows": 1024}]
TILE_FACTORS = (1 / 4, 4)
# Queries, classes and rows in a class, around the limits of the greedy solver.
SIZES = [(100, 20, 5), (1024, 16, 16), (1024, 64, 16), (256, 256, 16), (1024, 2, 2048)]
SOLVERS = ("greedy", "sort", "fused")


def lowered(program, setting, *patches):
    """Traces a program anew under some patches."""
    jax.clear_caches()
    for patch in patches:
        patch.start()
    try:
        function = program.function.lower(*program.arguments)
    finally:
        mock.patch.stopall()
    return program._replace(name=setting), function


def with_plan(program, changes):
    setting = ", ".join(f"{name}={value}" for name, value in changes.items()) or "the default"
    changed = dataclasses.replace(plan.DEFAULT, **changes)
    return lowered(program, f"fused, {setting}", mock.patch.object(plan, "DEFAULT", changed))


def with_tiles(program, factor):
    tile_elements = int(factor * backend.ACCELERATOR.tile_elements)
    return lowered(
        program,
        f"sort, tiles x {factor}",
        mock.patch.dict(vars(backend.ACCELERATOR), tile_elements=tile_elements),
        mock.patch.object(sort_plan, "_TABLE_ELEMENTS", int(factor * sort_plan._TABLE_ELEMENTS)),
    )


def trials(quick):
    """Yields the programs of each case as they are lowered. Those of one case compete."""
    plans, splits, factors, sizes = PLANS, SPLITS, (1, *TILE_FACTORS), SIZES
    if quick:
        plans, splits, factors, sizes = PLANS[3:4], SPLITS[:1], TILE_FACTORS[:1], SIZES[:1]

    embeddings = embedding_bank(quick)
    fused, sort = embeddings.value("fused"), embeddings.value("sort")
    yield from (with_plan(fused, changes) for changes in plans)
    yield from (with_tiles(sort, factor) for factor in factors)

    # The radius is an argument, so both tables share their programs.
    few, many = (table_bank(quick, moving).value("fused") for moving in (10, 1000))
    for changes in [*plans[:4], *splits]:
        program, function = with_plan(few, changes)
        yield program, function
        yield many._replace(name=program.name), function
    if not quick:
        tail = long_tail_bank(quick).value("fused")
        yield from (with_plan(tail, changes) for changes in PLANS[:2])

    for num_queries, num_classes, size in sizes:
        name = f"{num_queries} queries, {num_classes} x {size} rows"
        bank = Bank(name, "Cosine", num_queries, [size] * num_classes, 128, moving=3)
        yield from (lowered(bank.value(solver), solver) for solver in SOLVERS)


def main(quick):
    """Prints every trial and the best of each case, and returns whether all were right."""
    print(hardware())
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        started, compiling = {}, []
        for program, function in trials(quick):
            if function not in started:
                started[function] = pool.submit(function.compile)
            compiling.append((program, started[function]))

    header("case", "setting", "ms", "pairs a second", "error", "result")
    best, passed = {}, True
    for program, future in compiling:
        try:
            result = measure(program._replace(function=future.result()))
        except Exception:
            traceback.print_exc()
            row(program.case, program.name, "", "", "", "FAILED")
            passed = False
            continue
        milliseconds, rate, _, _, error, verdict = result.cells()
        row(program.case, program.name, milliseconds, rate, error, verdict)
        passed &= result.passed
        if result.passed:
            best.setdefault(program.case, []).append((result.seconds, program.name))

    header("case", "the best", "ms")
    for case, times in best.items():
        seconds, name = min(times)
        row(case, name, f"{1e3 * seconds:.2f}")
    return passed
