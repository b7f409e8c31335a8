PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder --ignore tests/pytorch --ignore tests/gpu
TESTS ?= not slow
TORCH ?= torch==2.13.0

# XLA's GPU compiler has a folder of its own, where no other command finds it. With a card it needs
# CUDA's libraries too, and without one it must not try kernels out.
GPU := $(CURDIR)/.venv/gpu-compiler
CUDA ?= 13
ifeq ($(shell nvidia-smi --list-gpus 2>/dev/null | grep '^GPU'),)
GPU_PACKAGES := --no-deps jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version nvidia-cuda-nvcc nvidia-nvvm
GPU_SETTINGS := JAX_PLATFORMS=cpu XLA_FLAGS='--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir=$(GPU)/nvidia/cu13'
else
GPU_PACKAGES := "jax-cuda$(CUDA)-plugin[with-cuda]==$$version"
GPU_SETTINGS := JAX_PLATFORMS=cuda,cpu XLA_FLAGS= XLA_PYTHON_CLIENT_PREALLOCATE=false
endif
ON_GPU := PYTHONPATH=$(GPU) $(GPU_SETTINGS)

.PHONY: demo test test-slow test-all test-torch test-gpu test-oldest test-newest lint docs pictures paper benchmarks benchmark-gpu

demo: .venv/with-plot
	$(BIN)/jmsf factorize experiments/examples/sa4_product_filter.csv
	mkdir -p out && $(BIN)/jmsf build experiments/examples/sa4_product_filter.csv -o out/sa4.json --force

test: .venv/with-test
	$(BIN)/$(PYTEST) -m '$(TESTS) and not exhaustive'

test-slow: .venv/with-test
	$(BIN)/$(PYTEST) -m 'slow and not exhaustive'

test-all: .venv/with-test
	$(BIN)/$(PYTEST)

test-torch: .venv/with-test
	$(BIN)/pip install --quiet '$(TORCH)'
	$(BIN)/pytest --numprocesses auto --maxprocesses 2 tests/pytorch

# `make test-gpu ONLY='not slow'` is the part that CI runs.
test-gpu: .venv/gpu-compiler/installed
	$(ON_GPU) $(BIN)/pytest --numprocesses 2 --timeout 900 -m '$(ONLY)' tests/gpu

# Turns each lower bound in pyproject.toml into that exact version.
test-oldest:
	$(PYTHON) -m venv .venv/oldest
	grep -oE '[A-Za-z0-9-]+>=[0-9.]+' pyproject.toml | grep -v setuptools | sed 's/>=/==/' > .venv/oldest/pins
	.venv/oldest/bin/pip install --quiet --constraint .venv/oldest/pins --editable '.[test]'
	.venv/oldest/bin/$(PYTEST)

# The latest JAX may need a later Python, as in `make test-newest PYTHON=python3.13`.
test-newest:
	$(PYTHON) -m venv .venv/newest
	.venv/newest/bin/pip install --quiet --upgrade --upgrade-strategy eager --editable '.[test]'
	.venv/newest/bin/$(PYTEST) -W error::DeprecationWarning

# A warning, such as for a broken link, fails the build.
docs: .venv/with-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs out/site

pictures: .venv/with-plot
	$(BIN)/python -m experiments.tutorial_pictures

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/with-experiments
	$(BIN)/python -m experiments.paper

benchmarks: .venv/with-experiments benchmark-gpu
	$(BIN)/pip install --quiet '$(TORCH)' ptwt
	for name in pipeline compiling banded postfactor design scripts executors speed sweep accuracy honesty causality degenerate filters scaling spectrum riccati transforms denoising large_files tables compression pytorch; do \
		$(BIN)/python -m experiments.benchmarks.$$name || exit; \
	done

benchmark-gpu: .venv/gpu-compiler/installed
	$(ON_GPU) $(BIN)/python -m experiments.benchmarks.accelerator

.venv/gpu-compiler/installed: .venv/with-test
	rm -rf $(GPU)
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
		$(BIN)/pip install --quiet --target $(GPU) $(GPU_PACKAGES)
	touch $@

.venv/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
