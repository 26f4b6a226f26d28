PYTHON ?= python3
BIN := .venv/bin
# Installing compiles the native solver, so a change to these installs again.
BUILD := pyproject.toml hatch_build.py $(wildcard $(addprefix jaxobs/_linalg/kernel/*.,cc h))

.PHONY: demo test test-slow lint notebooks experiments bench

demo: .venv/installed
	$(BIN)/jaxobs demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-slow: .venv/installed-dev
	$(BIN)/pytest -m slow --numprocesses auto --maxprocesses 4

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

notebooks: .venv/installed-dev
	ls notebooks/*.ipynb | OPENBLAS_NUM_THREADS=1 xargs -n 1 -P 2 \
		$(BIN)/jupyter-execute --timeout 600

experiments: .venv/installed-dev
	$(BIN)/python -m experiments $(OPTIONS)

bench: .venv-bench/installed
	.venv-bench/bin/python -m experiments.benchmarks $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# The peers hold some packages back, so they have an environment of their own.
.venv-bench/installed: $(BUILD)
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable '.[bench]'
	CPPFLAGS=-I/usr/include/suitesparse .venv-bench/bin/python -m pip install --quiet \
		--editable '.[cholmod]' >/dev/null 2>&1 || echo "CHOLMOD is not installed."
	touch $@

.venv/installed-dev: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
