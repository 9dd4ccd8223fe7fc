# Every target does its own set-up in .venv. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
BIN := .venv/bin

# Pinned versions have no wheels for Pythons that came after them; there, pyproject.toml's ranges apply.
PINS = $(shell $(BIN)/python -c 'import sys; print("-c deploy/constraints.txt" * (sys.version_info < (3, 15)))')
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check $(PINS)
# Node comes from pip, with the test tools.
NPM = cd .ci/page && PATH="$(abspath $(BIN)):$$PATH" npm

.PHONY: help install demo view test quick lint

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
	$(BIN)/python -m pytest $(PYTEST_ARGS)

quick: .venv/.installed-test ## Run the fast tests that need no broker or browser, in about a minute
	$(BIN)/python -m pytest -m 'not slow' $(PYTEST_ARGS)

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

.ci/page/node_modules/.installed: .ci/page/package-lock.json | .venv/.installed-test
	$(NPM) ci
	@touch $@
