PYTHON ?= python3
BIN := .venv/bin

.PHONY: sweep test bench

sweep: .venv/installed
	$(BIN)/python sweeps/control_grid.py

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

bench: .venv/installed-bench
	set -e; for name in throughput engine analyses storage fitting; do $(BIN)/python benchmarks/$$name.py; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dengue_jax needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --only-binary heyoka --editable '.[$*]'
	touch $@
