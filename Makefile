PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint base-image

demo: $(VENV)/base
	$(BIN)/d4l demo

# TESTS goes to pytest, as in TESTS='-m engine' or TESTS=tests/data
test: $(VENV)/dev
	$(BIN)/pytest -n 3 --dist worksteal $(TESTS)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# For `BASE=d4l-base:local docker compose up`, which then needs no registry.
base-image:
	$(PYTHON) deploy/base_image.py --extras '$(EXTRAS)' --mirror '$(MIRROR)'

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
