# Each target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# xdist's own order leaves the files with a few long tests for last, when one core is idle.
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder
KERNEL := $(wildcard optlik_jax/_src/solvers/knapsack/csrc/*)
# Each install compiles the kernel, so an extra that another includes is not installed again.
INCLUDED_IN_dev := $(VENV)/.has-test $(VENV)/.has-docs
WITH_TOOLS := PATH="$(abspath $(BIN)):$$PATH"

.PHONY: demo test test-strict test-newest kernel-test gpu-check device-check lint notebooks docs bench

demo: $(VENV)/.has-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(PYTEST) --quick-compile

# The suite again, compiled as for a user, inside a program that forbids implicit promotion.
test-strict: $(VENV)/.has-test
	$(PYTEST) --strict-promotion

# The same under the newest Python on this machine, which alone may get the newest JAX.
test-newest:
	$(MAKE) test-strict VENV=build/newest PYTHON=$$(.ci/newest-python)

# The C++ alone, with warnings as errors and sanitizers, for each instruction set.
kernel-test: $(VENV)/.has-dev
	$(WITH_TOOLS) cmake -S . -B build/tests -DOPTLIK_TESTS=ON --log-level=WARNING
	$(WITH_TOOLS) cmake --build build/tests --parallel 2
	set -e; for program in build/tests/test_*; do $$program; done

# Compiles for a T4, an A100 and an H100. It needs no device, and none of NVIDIA's libraries.
gpu-check: $(VENV)/.has-dev
	set -e; version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	plugins=build/cuda-$$version; \
	test -d $$plugins || $(BIN)/python -m pip install --quiet --no-deps --target $$plugins \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version; \
	PYTHONPATH=$$plugins $(BIN)/python benchmarks/gpu_check.py

# For a machine with a GPU or TPU. It runs in your own environment, and installs nothing.
device-check:
	$(PYTHON) benchmarks/device_check.py $(DEVICE_FLAGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL) tests/solvers/kernel_test.cc

# Runs every notebook. Add NOTEBOOK_FLAGS=--inplace to store the new outputs.
notebooks: $(VENV)/.has-dev
	$(WITH_TOOLS) $(BIN)/python notebooks/run.py $(NOTEBOOK_FLAGS)

docs: $(VENV)/.has-docs
	rm -rf site build/docs
	$(BIN)/python -m sphinx -M html docs build/docs --quiet --fail-on-warning
	mv build/docs/html site

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/inference.py $(BENCH_FLAGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml CMakeLists.txt $(KERNEL) | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(INCLUDED_IN_$*)
