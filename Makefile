PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEVICE ?= cuda
BACKEND ?= auto

# pip leaves each module to be compiled when it is first imported, so Python must keep the result.
INSTALL := $(BIN)/python -m pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE

# The files go to the workers whole, in the order that tests/durations.py gives them.
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: magic magic-cases test test-all test-slow test-exhaustive lint docs pictures benchmarks check-device

magic: $(VENV)/.core
	$(BIN)/python recipes/magic_posterior.py $(ARGS)

magic-cases: $(VENV)/.core
	$(BIN)/python recipes/magic_gamma.py --radius 5 --steps 3000

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/.dev
	$(PYTEST) -m "not exhaustive" --durations 10 $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not exhaustive" $(ARGS)

test-exhaustive: $(VENV)/.dev
	$(PYTEST) -m exhaustive $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/docs

pictures: $(VENV)/.dev
	$(BIN)/python docs/draw.py

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python benchmarks/run.py $(ARGS)
	$(BIN)/python benchmarks/page.py

check-device: $(VENV)/.benchmarks
	$(BIN)/python -m pytest -q tests/kernels/test_law.py --device $(DEVICE) --backend $(BACKEND)
	test $(DEVICE) = mock || $(BIN)/python benchmarks/run.py speed --device $(DEVICE) --backend $(BACKEND)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[dev,docs,vision]"
	touch $@

$(VENV)/.benchmarks: $(VENV)/.dev
	$(INSTALL) -e ".[benchmarks]"
	touch $@
