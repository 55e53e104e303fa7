PYTHON ?= python3
BIN := .venv/bin
# Byte-compiling every module of torch and Ax would take longer than installing them.
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
# qLogEHVI, a peer in the benchmarks, looks for ninja on the PATH.
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test test-slow lint wheel bench docs

demo: .venv/core
	$(BIN)/python examples/vehicle_safety.py

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

test-slow: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/dev
	bash .ci/check_install

bench: .venv/dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

docs: .venv/dev
	$(BIN)/python docs/build_api.py

.venv/core: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/dev: .venv/core
	$(PIP) --editable '.[dev]'
	touch $@
