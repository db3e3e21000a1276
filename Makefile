PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
TOO_OLD := tilehdr needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12

.PHONY: demo test lint
# Or an environment that venv left half made would pass for a whole one.
.DELETE_ON_ERROR:

demo: .venv/.demo
	$(BIN)/tilehdr demo

test: .venv/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/pyvenv.cfg:
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('$(TOO_OLD)')"
	$(PYTHON) -m venv .venv

# Each target installs the extra of its own name, once for each change of the dependencies.
.venv/.%: pyproject.toml .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter-out demo,$*),[$*])"
	touch $@
