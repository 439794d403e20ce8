# Each target makes its virtual environment when that is missing.
# BACKEND=torch uses a second one, with PyTorch and Sionna 2.

PYTHON ?= python3
BACKEND ?= tensorflow
export KERAS_BACKEND = $(BACKEND)

ifeq ($(BACKEND),torch)
VENV = .venv-torch
PACKAGES = torch==2.13.0 -e ".[sionna2,test,lint]"
else
VENV = .venv
PACKAGES = -e ".[sionna,test,lint]"
endif
BIN = $(VENV)/bin

.PHONY: figures test lint bench

figures: $(VENV)/installed
	$(BIN)/python scripts/run_fig.py $(ARGS)

test: $(VENV)/installed
	$(BIN)/python -m pytest -n 2 $(ARGS)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed
	$(BIN)/python scripts/bench.py $(ARGS)

$(VENV)/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(PACKAGES)
	touch $@
