# Each target installs what it needs into .venv, and no more.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-bounds test-wheel test-lowest lint bench clean

demo: $(VENV)/has-gridward
	$(BIN)/gridward scopf example

test: $(VENV)/has-test
	$(BIN)/python -m pytest $(ARGS)

# Kernels do not check their indices; here they do. Numba's cache cannot tell the two apart.
# Unit commitment and the two-stage methods have no kernels of their own.
test-bounds: $(VENV)/has-test
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(abspath $(VENV))/bounds-cache \
		$(BIN)/python -m pytest -m "not slow" --ignore tests/scuc --ignore tests/twostage $(ARGS)

# The README and the tutorial, on a wheel in a clean environment outside the checkout.
test-wheel: $(VENV)/has-test
	clean=$$(mktemp -d) && trap 'rm -rf "$$clean"' EXIT && $(PYTHON) -m venv "$$clean" \
		&& $(BIN)/python -m hatchling build -t wheel -d "$$clean" \
		&& "$$clean/bin/python" -m pip install --quiet --disable-pip-version-check "$$clean"/*.whl \
		&& GRIDWARD_INSTALLED="$$clean" $(BIN)/python -m pytest tests/manual $(ARGS)

# Every study, the commands and the result tables, on the lowest versions that pyproject.toml allows.
# Numba keeps the code of one release only, so this environment has a cache of its own.
LOWEST := $(VENV)/lowest
QUICK := $(addprefix tests/,cases cli released results runtime package/test_jit.py linalg/test_dense.py)
test-lowest: $(LOWEST)/has-gridward
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/cache $(LOWEST)/bin/python -m pytest -m "not slow" \
		-o cache_dir=$(LOWEST)/pytest-cache $(QUICK) $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-gridward: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(LOWEST)/has-gridward: pyproject.toml .ci/lowest_versions.py | $(BIN)/python
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check \
		--constraint $(LOWEST)/constraints.txt --editable . pytest hypothesis
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
