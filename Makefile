NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null
# RHEL, Amazon Linux and SLES keep an older one as python3.
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python3.10; do \
	$$name $(NEW_ENOUGH) && echo $$name && exit; done; echo python3)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
# One more than the cores, as some tests wait.
TEST_WORKERS ?= $$(($$(nproc) + 1))

.PHONY: run test test-quick test-system test-deps lint bench packages deb wheel docs constraints

# Check this machine, report to a receiver of its own, and show the status.
run: .venv/receiver.installed
	@$(BIN)/python scripts/demo.py

# For any user, in about two minutes.
test: .venv/dev.installed
	$(BIN)/pytest --quiet -m 'not system' --numprocesses $(TEST_WORKERS) --maxprocesses 4 --dist worksteal

test-quick: test

# All other tests: those that need root, a daemon, a browser, PostgreSQL or a second Debian, or take seconds.
# They often wait, so each core gets two workers. In the order of their folders, they share more daemons.
test-system: .venv/dev.installed .venv/ansible.installed
	$(BIN)/pytest --quiet -m system --numprocesses $$((2 * $$(nproc))) --maxprocesses 8 \
		--dist loadfile --no-loadscope-reorder

# The real tools that the tests run. Debian starts some of them as services, so use a throwaway machine.
test-deps:
	$(SUDO) apt-get update
	$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
		$$(grep -v '^#' tests/lab/debian-packages.txt) $$(command -v npm >/dev/null || echo npm)
	@$(MAKE) --no-print-directory .tools

.tools: tests/lab/conda-packages.txt
	@command -v micromamba >/dev/null || { echo >&2 'This needs micromamba. See CONTRIBUTING.md.'; exit 1; }
	micromamba create --quiet --yes --prefix '$(CURDIR)/$@' --override-channels --channel conda-forge \
		$$(grep -v '^#' $<) || { rm -rf $@; exit 1; }
	@touch $@

lint: .venv/dev.installed .venv/ansible.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/ansible-galaxy collection install --force -p .venv/collections ./packaging/ansible
	cd packaging/ansible && PATH="$(CURDIR)/$(BIN):$$PATH" ANSIBLE_COLLECTIONS_PATH="$(CURDIR)/.venv/collections" \
		ansible-lint --offline --strict

bench: .venv/dev.installed
	$(BIN)/python -m benchmarks

# The agent's .deb and .rpm for every architecture, into dist/.
packages: .venv/builder.installed
	$(BIN)/python packaging/build.py

# Only the .deb for this machine.
deb: .venv/builder.installed
	$(BIN)/python packaging/build.py $$(dpkg --print-architecture 2>/dev/null || echo amd64)

# What the Ansible collection installs the receiver from, into dist/.
wheel: .venv/builder.installed
	rm -f dist/update_agent-*.whl
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .
	cp constraints.txt dist/

# Write the settings reference from the settings' models.
docs: .venv/dev.installed
	$(BIN)/python scripts/write_settings.py

constraints: .venv/dev.installed
	$(BIN)/uv pip compile --quiet --universal --python-version 3.10 --all-extras --no-annotate --no-header \
		--output-file constraints.txt pyproject.toml

$(BIN)/pip:
	@$(PYTHON) $(NEW_ENOUGH) && $(PYTHON) -c 'import ensurepip' 2>/dev/null || { printf >&2 '%s\n' \
		'This needs Python 3.10 or later with venv. Install it, or name yours with PYTHON=PATH:' \
		'  Debian, Ubuntu:                  apt-get install python3-venv' \
		'  RHEL 8 and 9, Amazon Linux 2023: dnf install python3.12' \
		'  SLES 15:                         zypper install python311'; exit 1; }
	$(PYTHON) -m venv .venv

.venv/builder.installed: constraints.txt | $(BIN)/pip
	@$(INSTALL) packaging
	@touch $@

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv"
	@$(INSTALL) --editable '.[$*]'
	@touch $@
