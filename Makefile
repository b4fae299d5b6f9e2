PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Installing compiles the kernels, so a change to them installs again.
BUILD = pyproject.toml CMakeLists.txt $(wildcard kernels/*.*)

.PHONY: run test lint notebooks bench robustness

run: $(VENV)/.has-base
	$(BIN)/jaxhcp paper --quick

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror kernels/*.*

notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --timeout 900 $(SAVE) notebooks/*.ipynb

bench: $(VENV)/.has-peers
	-sh benchmarks/install_petsc.sh
	$(BIN)/python -m benchmarks.speed $(ARGS)

robustness: $(VENV)/.has-peers
	$(BIN)/python -m benchmarks.robustness $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("jaxhcp needs Python 3.11 or later: pass PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# One at a time, so that a peer with no build for this machine costs only its own rows.
PEERS = import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["bench"][1:], sep="\n")
$(VENV)/.has-peers: $(VENV)/.has-plot
	$(BIN)/python -c '$(PEERS)' | while read -r peer; do \
		$(BIN)/python -m pip install -q "$$peer" || echo "Skipping $$peer, which did not install."; \
	done
	touch $@

$(VENV)/.has-%: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
