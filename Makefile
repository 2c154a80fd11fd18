# Every target sets itself up in .venv. Only Python 3.11 or newer and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint installs bench bench-gpu clean

demo: $(VENV)/.installed
	mkdir -p out
	$(BIN)/jaxeco basins group-defence --vary S=0:1:512 --vary P=0:1:512 \
		--out out/basins.nc --plot out/basins.png --overwrite

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow"

test-all: test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

installs:
	.ci/installs

bench: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --only-binary heyoka -e ".[bench]"
	$(BIN)/python -m benchmarks

bench-gpu: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet -e ".[cuda]"
	JAX_PLATFORMS=cuda,cpu $(BIN)/python -m benchmarks device ensembles

clean:
	rm -rf .venv out

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("jaxeco needs Python 3.11 or newer: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.installed
