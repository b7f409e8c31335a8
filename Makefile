PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder --ignore tests/pytorch
TORCH ?= torch==2.13.0

.PHONY: demo test test-slow test-torch test-oldest lint docs pictures paper benchmarks

demo: .venv/with-plot
	$(BIN)/jmsf factorize experiments/examples/sa4_product_filter.csv

test: .venv/with-test
	$(BIN)/$(PYTEST) -m 'not slow'

test-slow: .venv/with-test
	$(BIN)/$(PYTEST) -m slow

test-torch: .venv/with-test
	$(BIN)/pip install --quiet '$(TORCH)'
	$(BIN)/pytest --numprocesses auto --maxprocesses 2 tests/pytorch

# Turns each lower bound in pyproject.toml into that exact version.
test-oldest:
	$(PYTHON) -m venv .venv/oldest
	grep -oE '[A-Za-z0-9]+>=[0-9.]+' pyproject.toml | grep -v setuptools | sed 's/>=/==/' > .venv/oldest/pins
	.venv/oldest/bin/pip install --quiet --constraint .venv/oldest/pins --editable '.[test]'
	.venv/oldest/bin/$(PYTEST)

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

benchmarks: .venv/with-experiments
	$(BIN)/pip install --quiet '$(TORCH)' ptwt
	for name in banded scripts executors speed sweep accuracy honesty causality degenerate filters scaling spectrum transforms denoising large_files compression accelerator pytorch; do \
		$(BIN)/python -m experiments.benchmarks.$$name || exit; \
	done

.venv/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
