PYTHON ?= python3
BIN := .venv/bin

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
	PATH="$(abspath $(BIN)):$$PATH" OPENBLAS_NUM_THREADS=1 \
		$(BIN)/jupyter-execute --timeout 600 notebooks/*.ipynb

experiments: .venv/installed-dev
	$(BIN)/python -m experiments $(OPTIONS)

bench: .venv/installed-bench
	$(BIN)/python -m experiments.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	touch $@ .venv/installed

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
