# Each target sets up its own environment in .venv first, so Python 3.11+ and make are all it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: reproduce check test quick lint docs pages pictures bench

reproduce: $(VENV)/.base
	$(BIN)/python -m reproduce all

check: $(VENV)/.base
	$(BIN)/python -m reproduce check

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4

quick: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 @tests/quick.txt

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/python -m mkdocs build

pages: $(VENV)/.base
	$(BIN)/python -m docs.tools.reference

pictures: $(VENV)/.dev
	REDRAW_PICTURES=1 $(BIN)/python -m pytest -n auto tests/test_docs.py

bench: $(VENV)/.peers
	$(BIN)/python -m pytest tests/benchmarks

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("nsfd needs Python 3.11 or later: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/.docs: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@

# heyoka does not build from source without its C++ library.
$(VENV)/.peers: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --only-binary heyoka --editable '.[peers]'
	touch $@
