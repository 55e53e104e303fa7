PYTHON ?= python3
BIN := .venv/bin
# Byte-compiling every module of torch and Ax would take longer than installing them. Importing
# compiles the ones in use, even where later runs cannot write bytecode.
PIP := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
COMPILE := env -u PYTHONDONTWRITEBYTECODE $(BIN)/python -c
# qLogEHVI, a peer in the benchmarks, looks for ninja on the PATH.
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test test-slow test-versions lint wheel bench docs

demo: .venv/core
	$(BIN)/python examples/vehicle_safety.py

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 -m "not slow"

test-slow: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 -m slow

test-versions: .venv/dev
	bash .ci/versions $(VERSIONS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/dev
	bash .ci/check_install

bench: .venv/dev
	env -u OMP_NUM_THREADS $(BIN)/python -m benchmarks.speed $(ARGS)

docs: .venv/dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site

.venv/core: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	$(COMPILE) 'import botorch_ext, botorch.fit, botorch.optim.optimize, torch._dynamo'
	touch $@

.venv/dev: .venv/core
	$(PIP) --editable '.[dev]'
	$(COMPILE) 'import ax.api.client, botorch_ext.plot, statsmodels.stats.multitest, distributed'
	$(COMPILE) 'import ipykernel.kernelapp, mpmath, nbclient, pytest, sklearn.ensemble'
	touch $@
