PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check $(CONSTRAINTS)
# These two variables can hold OpenBLAS, and so the peers, below their best.
UNRESTRAINED = env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE
# Each process imports everything and may compile every kernel, so more than four gain little.
IN_PARALLEL ?= --numprocesses auto --maxprocesses 4 --dist worksteal
# Idle BLAS threads spin, which on the tests' small matrices only wastes time.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest $(IN_PARALLEL)
TORCH ?= torch==2.13.0
OLDEST_TESTS ?= test

.PHONY: demo test test-all test-long test-gradients test-newest test-oldest test-oldest-gradients lint docs dist bench refit figures fuzz

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(PYTEST) -m "not long" --ignore tests/gradients

test-all: test test-long test-gradients test-newest test-oldest

test-long: $(VENV)/.test
	$(PYTEST) -m long --ignore tests/gradients

test-gradients: $(VENV)/.gradients
	$(PYTEST) tests/gradients

test-newest:
	$(MAKE) test VENV=.venv-newest PYTHON="$$(bash .ci/newest-python)"

test-oldest:
	mkdir -p .venv-oldest && bash .ci/oldest-versions > .venv-oldest/constraints.txt
	$(MAKE) $(OLDEST_TESTS) VENV=.venv-oldest CONSTRAINTS="-c .venv-oldest/constraints.txt"

# Not part of test-all, since on Linux that PyTorch comes with 5 GB of CUDA libraries.
test-oldest-gradients:
	$(MAKE) test-oldest OLDEST_TESTS=test-gradients TORCH=torch

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	rm -rf docs/_build docs/_reference
	$(BIN)/python -m sphinx --quiet --fail-on-warning --builder html docs docs/_build/html

dist: $(VENV)/.dist
	rm -rf dist
	$(BIN)/python -m build
	$(BIN)/python -m twine check --strict dist/*

bench: $(VENV)/.bench
	$(UNRESTRAINED) $(BIN)/python -m benchmarks $(ONLY)

refit: $(VENV)/.test
	$(UNRESTRAINED) $(BIN)/python -m benchmarks.refit --write

figures: $(VENV)/.bench
	$(UNRESTRAINED) $(BIN)/python -m benchmarks.accuracy
	$(UNRESTRAINED) $(BIN)/python -m benchmarks.gap_accuracy
	$(UNRESTRAINED) $(BIN)/python -m benchmarks.general_accuracy
	$(UNRESTRAINED) $(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.picture

fuzz: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.generated 100000
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.general.generated 20000
	for family in filters gaps labels links; do \
		OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.timeseries.generated_$$family 5000 || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(INSTALL) -e . statsmodels
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[test]"
	@touch $@

$(VENV)/.lint: $(VENV)/.test
	$(INSTALL) "ruff==0.17.*" "mypy==2.5.*" "import-linter==2.*"
	@touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[plot]" "sphinx==9.*" "myst-parser==5.*" furo
	@touch $@

$(VENV)/.dist: | $(BIN)/python
	$(INSTALL) build twine
	@touch $@

$(VENV)/.gradients: $(VENV)/.test
	$(INSTALL) "$(TORCH)" jax numpyro
	@touch $@

$(VENV)/.bench: $(VENV)/.gradients
	$(INSTALL) ctrlsys
	@touch $@
