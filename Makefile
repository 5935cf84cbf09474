PYTHON ?= python3
BIN := .venv/bin
# The tests' matrices are small, and each of their processes has one core.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --dist loadfile

.PHONY: install demo check test bounds lint benchmark clean

install: .venv/.installed  ## Build .venv, with streamseg and its development tools

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamseg needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install  ## Stream a simulated shop through the engine
	$(BIN)/streamseg demo

check: lint  ## The quick loop: lint, types, and the tests that start no server or browser
	$(PYTEST) -n auto -m 'not slow'

test: install  ## Run every test
	$(PYTEST) -n 2

# numba's cache does not tell checked kernels from unchecked ones, so these get their own.
bounds: install  ## The quick tests, with numba's bounds checks
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(CURDIR)/.venv/checked-kernels $(PYTEST) -n auto -m 'not slow'

lint: install  ## Style, types and import layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: install  ## Measure speed and memory beside the peers
	$(BIN)/python -m pip install --quiet --editable '.[benchmarks]'
	# Quix Streams pins its own confluent-kafka, so it gets an environment of its own.
	$(PYTHON) -m venv .venv-quix
	.venv-quix/bin/python -m pip install --quiet quixstreams river
	$(BIN)/python -m benchmarks.speed

clean:
	rm -rf .venv .venv-quix .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
