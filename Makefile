PYTHON ?= python3
BIN := .venv/bin
# Installing compiles the native solver, so a change to these installs again.
BUILD := pyproject.toml hatch_build.py $(wildcard $(addprefix jaxobs/_linalg/kernel/*.,cc h))

.PHONY: demo test test-slow lint notebooks docs experiments bench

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

# The site shows these copies, with their outputs.
NOTEBOOKS := $(addprefix build/,$(wildcard notebooks/*.ipynb))

notebooks: .venv/installed-dev
	$(MAKE) --jobs 2 $(NOTEBOOKS)

build/notebooks/%.ipynb: notebooks/%.ipynb $(shell find jaxobs -name '*.py')
	OPENBLAS_NUM_THREADS=1 $(BIN)/jupyter-nbconvert --execute --to notebook \
		--ExecutePreprocessor.timeout=600 --output-dir $(@D) $<

# With ruff on the path, long signatures are laid out on several lines.
docs: notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build
	@echo "Open build/site/index.html in a browser."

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
