PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
CORE := tests/runtime/supervisor
PEER := tests/node_opcua

# Each child process would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long node-opcua lint mutants bench soak constraints

demo: $(VENV)/.product
	$(BIN)/fermloop run yeast-mpc

test: $(VENV)/.dev
	$(BIN)/pytest --quiet $(CORE) --cov=runtime.supervisor --cov-branch --cov-fail-under=100 \
		--cov-report=term-missing:skip-covered
	$(BIN)/pytest --quiet --ignore=$(CORE) -m 'not long' --numprocesses 4 --dist worksteal

test-long: $(VENV)/.dev $(if $(shell command -v npm),node-opcua)
	$(BIN)/pytest --quiet -m 'long and not alone' --numprocesses 3 --dist worksteal
	$(BIN)/pytest --quiet -m alone

node-opcua: $(PEER)/node_modules/.package-lock.json

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# For one file, or only the last survivors: make mutants MUTANTS="runtime/limits.py --again"
mutants: $(VENV)/.mutants
	$(BIN)/python -m tests.runtime.supervisor.mutants $(MUTANTS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

# It needs an idle machine for most of an hour.
soak: $(VENV)/.bench
	$(BIN)/python -m benchmarks soak

# Pins the newest version of everything.
constraints:
	$(PYTHON) -m venv --clear $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev,bench,mutants]'
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fermloop needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing fermloop into $(VENV)"
	$(PIP) --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.mutants: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing fermloop[$*] into $(VENV)"
	$(PIP) --editable '.[$*]'
	@touch $@ $(VENV)/.product

$(PEER)/node_modules/.package-lock.json: $(PEER)/package-lock.json
	cd $(PEER) && npm ci
