"""Times the library on the GPU or TPU that JAX finds, and checks its answers against float64.

It runs from a bare clone, and prints each row as it comes. The cases are in device_cases.py.
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import time
import traceback
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))
# PyTorch and the suite's workers need the GPU too, and JAX would take three quarters of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import device_tune  # noqa: E402
import jax  # noqa: E402
from device_cases import CASES, Options  # noqa: E402
from device_programs import measure  # noqa: E402
from timing import hardware, header, row  # noqa: E402

COLUMNS = (
    *("device", "case", "program", "ms", "pairs a second"),
    *("compile seconds", "working MiB", "error", "result"),
)
IS_STAND_IN = os.environ.get("OPTLIK_JAX_AS_ACCELERATOR") == "1"


def require_accelerator(platform):
    if platform == "cpu" and not IS_STAND_IN:
        sys.exit(
            "FAILED: JAX finds no GPU or TPU. Install JAX for your device, or set "
            "OPTLIK_JAX_AS_ACCELERATOR=1 to run an accelerator's program on this CPU."
        )


def run_suite(tests, num_workers):
    """Runs the tests in workers that share the device's memory, and returns pytest's status."""
    for module in ("pytest", "xdist"):
        if importlib.util.find_spec(module) is None:
            sys.exit("FAILED: the suite needs pytest and pytest-xdist. Install them with pip.")
    # Only one process can hold a TPU, so this one leaves the device alone.
    probe = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    platform = subprocess.run(probe, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()
    require_accelerator(platform)

    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
        "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{0.7 / num_workers:.3f}",
    }
    workers = [] if platform == "tpu" else ["-n", str(num_workers), "--dist", "worksteal"]
    command = [sys.executable, "-m", "pytest", "-q", "-rfEs", "--device-check", *workers, *tests]
    return subprocess.run(command, cwd=ROOT, env=environment).returncode


def run_cases(names, options, keeps_results):
    """Prints the table, and returns whether every row passed."""
    device = jax.devices()[0]
    require_accelerator(device.platform)
    is_real = device.platform != "cpu"
    device_name = device.device_kind if is_real else "a CPU as stand-in"
    print(hardware())
    header(*COLUMNS, name="device" if is_real and keeps_results else None)

    failures = []

    def fail(case, program):
        traceback.print_exc()
        failures.append(case)
        row(device_name, case, program, *[""] * 5, "FAILED")

    # A failure must not cost the rows after it, since time on a device is short.
    for name in names:
        try:
            for program in CASES[name](options):
                try:
                    result = measure(program)
                except Exception:
                    fail(program.case, program.name)
                    continue
                row(device_name, program.case, program.name, *result.cells())
                if not result.passed:
                    failures.append(program.case)
        except Exception:
            fail(name, "")
    return not failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every case at a small size")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--solvers", nargs="+", default=["auto"], metavar="SOLVER")
    parser.add_argument("--no-peers", action="store_true", help="leave out plain JAX and PyTorch")
    parser.add_argument(
        "--embeddings",
        type=Path,
        help="an .npz file with x, y, queries and answers, as embeddings.py --only export writes",
    )
    parser.add_argument("--tune", action="store_true", help="time settings and solvers instead")
    parser.add_argument("--suite", nargs="*", metavar="TESTS", help="run the tests instead")
    parser.add_argument("--workers", type=int, default=min(os.cpu_count(), 12), help="for --suite")
    args = parser.parse_args()
    if args.suite is not None:
        sys.exit(run_suite(args.suite, args.workers))
    if args.embeddings and not args.embeddings.is_file():
        parser.error(f"{args.embeddings} is no file.")

    start = time.perf_counter()
    options = Options(args.quick, args.solvers, not args.no_peers, args.embeddings)
    if args.tune:
        require_accelerator(jax.default_backend())
        passed = device_tune.main(args.quick)
    else:
        passed = run_cases(args.cases, options, keeps_results=not args.quick)
    print(f"\n{'Passed' if passed else 'FAILED'} in {time.perf_counter() - start:.0f} seconds.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
