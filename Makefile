# Each target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# xdist's own order leaves the files with a few long tests for last, when one core is idle.
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder
KERNEL := $(wildcard optlik_jax/_src/knapsack/solvers/native/csrc/*)
PIP_INSTALL := $(BIN)/python -m pip install --quiet --no-compile
# An extra that another includes is not installed again.
INCLUDED_IN_dev := $(VENV)/.has-test $(VENV)/.has-docs
WITH_TOOLS := PATH="$(abspath $(BIN)):$$PATH"
TEST_OPTIONS := -DOPTLIK_TESTS=ON --log-level=WARNING

.PHONY: demo test test-strict test-newest test-oldest kernel-test gpu-check device-check
.PHONY: gpu-check-0.11.2 gpu-check-newest device-tune lint notebooks docs bench

demo: $(VENV)/.has-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(PYTEST) --quick-compile

# The suite again, compiled as for a user, inside a program that forbids implicit promotion.
# TESTS names the files or folders to run, if not all.
test-strict: $(VENV)/.has-test
	$(PYTEST) --strict-promotion $(TESTS)

# The same under the newest Python on this machine, which alone may get the newest JAX.
# It gets that even if Flax lags behind, and then the examples and pages that use Flax fail.
test-newest: $(VENV)/.compiled
	$(MAKE) build/newest/.has-test VENV=build/newest KERNEL_FROM=$(VENV) PYTHON=$$(.ci/newest-python)
	build/newest/bin/python -m pip install --quiet --upgrade jax
	$(MAKE) test-strict VENV=build/newest KERNEL_FROM=$(VENV)

# The solvers, few-shot layers and released models, under the oldest JAX that pyproject.toml allows.
test-oldest: $(VENV)/.compiled
	$(MAKE) build/oldest/.has-test VENV=build/oldest KERNEL_FROM=$(VENV) \
		PINS="jax==0.8.1 jaxlib==0.8.1"
	build/oldest/bin/python -c "import optlik_jax as ol; ol.Wasserstein(1.0, solver='native')"
	build/oldest/bin/python -m pytest -q -n 2 --quick-compile tests/knapsack/test_suite.py \
		tests/knapsack/test_kernel.py tests/inference/test_few_shot.py tests/storage/test_released_models.py

# The C++ alone, with warnings as errors, for each instruction set. GCC's build has the sanitizers.
kernel-test: $(VENV)/.has-dev
	$(WITH_TOOLS) cmake -S . -B build/tests/gcc $(TEST_OPTIONS) -DCMAKE_CXX_COMPILER=g++
	$(WITH_TOOLS) cmake -S . -B build/tests/clang $(TEST_OPTIONS) -DCMAKE_CXX_COMPILER=clang++ \
		-DOPTLIK_SANITIZERS=
	set -e; for compiler in gcc clang; do \
		$(WITH_TOOLS) cmake --build build/tests/$$compiler --parallel 2; \
	done
	ls build/tests/*/test_* | xargs -n 1 -P 2 env

# Compiles for NVIDIA's GPUs with no device, under the oldest JAX of the fused solver and the newest.
FEW_FUSED := "fused embeddings" "fused table"
GPU_CHECK = PATH="$$(echo $(abspath $<)/lib/*/site-packages/nvidia/cu13/bin):$$PATH" \
	CUDA_ROOT=$$(echo $(abspath $<)/lib/*/site-packages/nvidia/cu13) TF_CPP_MIN_LOG_LEVEL=2 \
	$</bin/python benchmarks/gpu_check.py

gpu-check: gpu-check-0.11.2 gpu-check-newest

gpu-check-0.11.2: build/gpu-0.11.2
	$(GPU_CHECK) H100 fused
	$(GPU_CHECK) A100 $(FEW_FUSED)

gpu-check-newest: build/gpu-newest
	$(GPU_CHECK) H100 default $(FEW_FUSED)
	$(GPU_CHECK) A100 $(FEW_FUSED)
	$(GPU_CHECK) T4 "default L1" "default many classes"

# The plugin comes without NVIDIA's libraries, and needs only the assembler.
build/gpu-%:
	$$(.ci/newest-python) -m venv $@.new
	$@.new/bin/python -m pip install --quiet --no-compile chex jaxtyping narwhals optax tqdm \
		$(if $(filter newest,$*),jax,jax==$*)
	version=$$($@.new/bin/python -c "import jaxlib; print(jaxlib.__version__)"); \
	$@.new/bin/python -m pip install --quiet --no-deps jax-cuda13-pjrt==$$version \
		jax-cuda13-plugin==$$version nvidia-cuda-nvcc nvidia-cuda-nvdisasm nvidia-nvvm
	mv $@.new $@

# For a machine with a GPU or TPU. It runs in your own environment, and installs nothing.
# DEVICE_FLAGS=--help lists its options.
device-check:
	$(PYTHON) benchmarks/device_check.py $(DEVICE_FLAGS)

# Likewise. It times the fused solver's settings, and finds where the other solvers are faster.
device-tune:
	$(PYTHON) benchmarks/device_check.py --tune $(DEVICE_FLAGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL) tests/knapsack/kernel_test.cc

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

$(VENV)/.compiled: pyproject.toml CMakeLists.txt $(KERNEL) | $(BIN)/pip
ifdef KERNEL_FROM
	$(PIP_INSTALL) --no-deps --editable . --config-settings wheel.cmake=false
	cp -R $(KERNEL_FROM)/lib/python*/site-packages/optlik_jax_kernel $(VENV)/lib/python*/site-packages
else
	@echo "Compiling the C++ kernel, once. It takes about a minute."
	$(PIP_INSTALL) --no-deps --editable .
endif
	touch $@

# Asked for by name, the package counts as installed, so pip adds only what an extra needs.
$(VENV)/.has-%: $(VENV)/.compiled
	@echo "Installing what '$*' needs."
	$(PIP_INSTALL) "optlik_jax[$*]" $(PINS)
	touch $@ $(INCLUDED_IN_$*)
