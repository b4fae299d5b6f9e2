PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test lint notebooks bench robustness

run: $(VENV)/.has-base
	$(BIN)/jaxhcp paper --quick

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --timeout 900 $(SAVE) notebooks/*.ipynb

bench: $(VENV)/.has-bench
	-sh benchmarks/install_petsc.sh
	$(BIN)/python -m benchmarks.speed $(ARGS)

robustness: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.robustness $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("jaxhcp needs Python 3.11 or later: pass PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
