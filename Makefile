# Each command makes its own virtual environment, and installs again when pyproject.toml changes.
PYTHON ?= python3
TEST_EXTRAS ?= dev
PIP_INSTALL = -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint notebooks

demo: .venv-demo/installed
	.venv-demo/bin/dr-pyomo reconcile flowsheets/refinery

test: .venv-test/installed
	.venv-test/bin/python -m pytest -n auto

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

notebooks: .venv-notebooks/installed
	.venv-notebooks/bin/python notebooks/run.py

.venv-test/installed: EXTRAS = [$(TEST_EXTRAS)]
.venv-notebooks/installed: EXTRAS = [$(TEST_EXTRAS),scip]

# Debian's Python lacks ensurepip unless python3-venv is installed; its own pip then fills in.
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D) >/dev/null 2>&1 || { $(PYTHON) -m venv --without-pip $(@D) && \
		$(PYTHON) -m pip --python $(@D)/bin/python install --quiet pip; }
	$(@D)/bin/python $(PIP_INSTALL) --editable ".$(EXTRAS)"
	touch $@
