PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: run test test-quick test-deps lint bench deb docs constraints

# Check this machine, report to a receiver of its own, and show the status.
run: .venv/receiver.installed
	@$(BIN)/python scripts/demo.py

test: .venv/dev.installed
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# Leaves out what needs root, a daemon or a browser.
test-quick: .venv/dev.installed
	TEST_QUICK=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -rfE --quiet

# The real tools that the tests run. Debian starts some of them as services, so use a throwaway machine.
test-deps:
	$(SUDO) apt-get update
	$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
		$$(grep -v '^#' tests/lab/debian-packages.txt) $$(command -v npm >/dev/null || echo npm)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/dev.installed
	$(BIN)/python -m benchmarks

deb: $(BIN)/pip
	$(BIN)/python packaging/build_deb.py

# Write the settings reference from the settings' models.
docs: .venv/dev.installed
	$(BIN)/python scripts/write_settings.py

constraints: .venv/dev.installed
	$(BIN)/uv pip compile --quiet --universal --python-version 3.10 --all-extras --no-annotate --no-header \
		--output-file constraints.txt pyproject.toml

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv"
	@$(INSTALL) --editable '.[$*]'
	@touch $@
