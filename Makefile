# Every target does its own set-up in .venv. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
BIN := .venv/bin

# Pinned versions have no wheels for Pythons that came after them; there, pyproject.toml's ranges apply.
PINS = $(shell $(BIN)/python -c 'import sys; print("-c deploy/constraints.txt" * (sys.version_info < (3, 15)))')
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check $(PINS)
# Two processes, each with a broker of its own. A file's tests stay together, since they share fixtures.
PYTEST = $(BIN)/python -m pytest --numprocesses 2 --dist loadfile
LOWEST_TESTS = tests/core/test_scenarios.py tests/core/buffer tests/core/formats tests/core/georeference \
	tests/stream/messages tests/stream/archive
# Node comes from pip, with the test tools.
NPM = cd .ci/page && PATH="$(abspath $(BIN)):$$PATH" npm

.PHONY: help install demo view test quick lowest lint

help: ## List these targets
	@sed -n 's/^\([a-z]*\):.*## /make \1|/p' Makefile | awk -F'|' '{printf "%-14s%s\n", $$1, $$2}'

install: .venv/.installed ## Install the spaam command as .venv/bin/spaam

demo: install ## Track a simulated city live, and watch it in the browser
	$(BIN)/spaam demo --view

view: install ## Replay the demo's tracks in the browser
	$(BIN)/spaam view spaam-demo/tracks.parquet --roads spaam-demo/roads.geojson --rules spaam-demo/rules.geojson --open

test: .venv/.installed-test ## Run the tests, against real Kafka, Prometheus and Chromium
	@missing=$$(sh .ci/missing-packages); if [ -n "$$missing" ]; then \
		echo "Some tests need system packages that are missing, and will be skipped (in CI they fail)."; \
		echo "On Debian: sudo apt-get install $$missing"; fi
	$(PYTEST) $(PYTEST_ARGS)

quick: .venv/.installed-test ## Run the fast tests that need no broker or browser
	$(PYTEST) -m 'not slow' $(PYTEST_ARGS)

lowest: .venv/lowest/.installed ## Test the tracker, files and messages at the oldest dependencies allowed
	.venv/lowest/bin/python -m pytest -m 'not slow' $(LOWEST_TESTS)

lint: .venv/.installed-test .ci/page/node_modules/.installed ## Check style, types and layers, and the viewer's JavaScript
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(NPM) run --silent lint

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "spaam needs Python 3.11 or newer, and $(PYTHON) is not. Name one: make PYTHON=python3.11"; exit 1; }
	@$(PYTHON) -m venv .venv || { echo "Python's venv is missing. On Debian: sudo apt-get install python3-venv"; exit 1; }

.venv/.installed: pyproject.toml deploy/constraints.txt | $(BIN)/pip
	@echo "Installing spaam and its dependencies into .venv; this takes a minute or two."
	$(INSTALL) --editable .
	@touch $@

.venv/.installed-test: pyproject.toml deploy/constraints.txt | $(BIN)/pip
	@echo "Installing spaam and its test tools into .venv; this takes a minute or two."
	$(INSTALL) --editable '.[test]'
	@touch $@ .venv/.installed

# Each lower bound in pyproject.toml becomes a pin.
.venv/lowest/.installed: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv --clear .venv/lowest
	sed -nE 's/^ +"([a-z-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml | sort -u > .venv/lowest/pins.txt
	.venv/lowest/bin/python -m pip install --quiet --disable-pip-version-check -c .venv/lowest/pins.txt \
		--editable '.[find,klv]' pytest hypothesis jsonschema geopandas polars tifffile
	@touch $@

.ci/page/node_modules/.installed: .ci/page/package-lock.json | .venv/.installed-test
	$(NPM) ci
	@touch $@
