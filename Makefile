PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

# Tests and benchmarks start hundreds of processes, and each would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench compose-test

demo: $(VENV)/.installed
	$(BIN)/lazyloop run pendulum --policy all

test: $(VENV)/.installed-dev
	$(BIN)/pytest --numprocesses=3 --dist=worksteal $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy docker/service.py
	$(BIN)/lint-imports

compose-test: $(VENV)/.installed-dev
	$(BIN)/pytest tests/compose $(ARGS)

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
