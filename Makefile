PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4

.PHONY: install run test test-slow test-all test-generic lint docs bench reproduce

install: .venv/.installed

run: .venv/.installed
	$(BIN)/vptori continue configs/spiral.yaml

test: .venv/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.installed-dev
	$(PYTEST) -m slow

test-all: .venv/.installed-dev
	$(PYTEST)

test-generic: .venv/.installed-dev
	VPTORI_CPU_NAME=generic VPTORI_FFT=scipy $(MAKE) test-all

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.installed-dev
	rm -rf build/docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs . build/docs
	@echo "Open build/docs/docs/index.html"

# One part alone: make bench PARTS=speed
PARTS ?= speed flows functions guesses accuracy circles transport three scans shares units sweeps data
bench: .venv/.installed
	set -e; for part in $(PARTS); do $(BIN)/python -m benchmarks.$$part; done

reproduce: .venv/.installed
	$(BIN)/python -m benchmarks.reproduce

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/.installed
