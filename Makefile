PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEVICE ?= cuda
BACKEND ?= auto

PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup

.PHONY: magic test test-slow test-exhaustive lint benchmarks check-device

magic: $(VENV)/.core
	$(BIN)/python recipes/magic_gamma.py --radius 5 --steps 3000

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.dev
	$(PYTEST) -m exhaustive

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python benchmarks/run.py $(ARGS)

check-device: $(VENV)/.benchmarks
	$(BIN)/python -m pytest -q tests/kernels/test_law.py --device $(DEVICE) --backend $(BACKEND)
	test $(DEVICE) = mock || $(BIN)/python benchmarks/run.py speed --device $(DEVICE) --backend $(BACKEND)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev,vision]"
	touch $@

$(VENV)/.benchmarks: $(VENV)/.dev
	$(BIN)/python -m pip install -q --no-compile -e ".[benchmarks]"
	touch $@
