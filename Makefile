PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test

demo: .venv/.examples
	$(BIN)/python examples/sea_surface_temperature.py

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy skda
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

# One stamp for each extra, so that the demo does not install the test tools.
.venv/.examples .venv/.test: .venv/.%: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
