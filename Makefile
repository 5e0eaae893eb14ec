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
SOURCE = $(shell find src -type f -not -path "*/__pycache__/*") pyproject.toml hatch_build.py
# An environment that has the wheel, and no Numba.
WHEEL = .venv-wheel
ON_THE_WHEEL = OPENBLAS_NUM_THREADS=1 $(WHEEL)/bin/python
# The benchmarks need Numba for their rivals, so they only put the wheel's package first.
MEASURE = $(UNRESTRAINED) PYTHONPATH=$(CURDIR)/build/wheel $(BIN)/python
TORCH ?= torch==2.13.0
JAX ?= jax
DEVICE ?= cuda
OLDEST_TESTS ?= test

.PHONY: demo test test-all test-long test-gradients test-wheel test-oldest test-oldest-gradients lint docs dist bench refit figures fuzz gpu

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(PYTEST) -m "not long" --ignore tests/gradients

test-all: test test-long test-gradients test-wheel test-oldest

test-long: $(VENV)/.long
	$(PYTEST) -m long --ignore tests/gradients

test-gradients: $(VENV)/.gradients
	$(PYTEST) tests/gradients

# On a GPU, JAX needs its plugin, as with JAX="jax[cuda13]". PyTorch for Linux comes with CUDA.
gpu: $(VENV)/.bench
	$(INSTALL) "$(JAX)"
	$(BIN)/python -m pytest -rs tests/gradients/test_devices.py
	DEVICE=$(DEVICE) $(UNRESTRAINED) $(BIN)/python -m benchmarks on_a_device

test-wheel: $(WHEEL)/.installed
	! $(ON_THE_WHEEL) -m pip list 2>/dev/null | grep -iE "^(numba|llvmlite) "
	$(ON_THE_WHEEL) -m pytest $(IN_PARALLEL) -m "not long" --ignore tests/gradients
	$(ON_THE_WHEEL) -m pytest $(IN_PARALLEL) -m long tests/native tests/test_docs.py

test-oldest:
	mkdir -p .venv-oldest && bash .ci/oldest-versions > .venv-oldest/constraints.txt
	$(MAKE) $(OLDEST_TESTS) VENV=.venv-oldest CONSTRAINTS="-c .venv-oldest/constraints.txt"
	OPENBLAS_NUM_THREADS=1 .venv-oldest/bin/python -m pytest -m long tests/test_docs.py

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

dist: build/wheel

bench: $(VENV)/.bench build/wheel
	$(MEASURE) -m benchmarks $(ONLY)

refit: $(VENV)/.test
	$(UNRESTRAINED) $(BIN)/python -m benchmarks.refit --write

figures: $(VENV)/.bench build/wheel
	$(MEASURE) -m benchmarks.accuracy
	$(MEASURE) -m benchmarks.gap_accuracy
	$(MEASURE) -m benchmarks.general_accuracy
	$(MEASURE) -m benchmarks.scaling
	$(BIN)/python -m benchmarks.picture

fuzz: $(WHEEL)/.installed
	$(ON_THE_WHEEL) -m tests.generated 100000
	$(ON_THE_WHEEL) -m tests.general.generated 20000
	for family in filters gaps noise labels links; do \
		$(ON_THE_WHEEL) -m tests.timeseries.generated_$$family 5000 || exit; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(INSTALL) -e . statsmodels
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[test]"
	@touch $@

build/wheel: $(SOURCE) | $(VENV)/.dist
	rm -rf dist $@
	$(BIN)/python -m build
	$(BIN)/python -m twine check --strict dist/*
	[ "$$(uname)" != Linux ] || $(BIN)/python -m auditwheel show dist/*.whl | grep 'manylinux_2_[0-9]*_'
	$(INSTALL) --no-deps --target $@ dist/*.whl

$(WHEEL)/.installed: build/wheel
	[ -d $(WHEEL) ] || "$$(bash .ci/newest-python)" -m venv $(WHEEL)
	$(WHEEL)/bin/python -m pip install --quiet --force-reinstall --no-deps dist/*.whl
	$(WHEEL)/bin/python -m pip install --quiet "$$(echo dist/*.whl)[test]"
	@touch $@

$(VENV)/.long: $(VENV)/.test
	$(INSTALL) "$$(grep -o 'ziglang==[0-9.]*' hatch_build.py)"
	bash .ci/aarch64-root $(VENV)/aarch64 $(BIN)/python || echo "The test on aarch64 will be skipped."
	@touch $@

$(VENV)/.lint: $(VENV)/.test
	$(INSTALL) "ruff==0.17.*" "mypy==2.5.*" "import-linter==2.*"
	@touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[plot]" "sphinx==9.*" "myst-parser==5.*" furo
	@touch $@

$(VENV)/.dist: | $(BIN)/python
	$(INSTALL) build twine auditwheel
	@touch $@

$(VENV)/.gradients: $(VENV)/.test
	$(INSTALL) "$(TORCH)" jax numpyro celerite2
	@touch $@

$(VENV)/.bench: $(VENV)/.gradients
	$(INSTALL) ctrlsys gpytorch
	@touch $@
