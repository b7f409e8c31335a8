PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint paper benchmarks

demo: .venv/with-plot
	$(BIN)/jmsf factorize experiments/examples/sa4_product_filter.csv

test: .venv/with-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/with-experiments
	$(BIN)/python -m experiments.paper

benchmarks: .venv/with-experiments
	for name in speed accuracy scaling spectrum transforms denoising; do \
		$(BIN)/python -m experiments.benchmarks.$$name || exit; \
	done

.venv/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
