PYTHON ?= python3
BIN := .venv/bin
PEERS := dapper dynamax nedas particles pypomp simdkalman

.PHONY: bench bench-accuracy bench-papers demo docs lint manual outputs pytest quick test

demo: .venv/.examples
	$(BIN)/python examples/sea_surface_temperature.py

docs: .venv/.test
	OMP_NUM_THREADS=1 $(BIN)/sphinx-build -q -W docs build/docs

# The manual with one example of the gallery run. The tests run them all, at smaller sizes.
manual: .venv/.test
	OMP_NUM_THREADS=1 $(BIN)/sphinx-build -q -W -D sphinx_gallery_conf.filename_pattern=track docs build/manual

# Runs the manual's snippets, and rewrites the outputs and pictures that stand under them.
outputs: .venv/.test
	$(BIN)/python docs/outputs.py

# Side by side, so that no core idles during an install or at the end of a step.
test:
	$(MAKE) -j 3 --output-sync=target --no-print-directory lint manual pytest

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy skda
	$(BIN)/lint-imports

pytest: .venv/.test .venv/dapper/.installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

# For use while working: ruff, and the tests that are not marked slow.
quick: .venv/.test
	$(BIN)/ruff check .
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup -m "not slow" tests

# These three rewrite the tables in docs/benchmarks, and take hours.
bench: .venv/.test $(PEERS:%=.venv/%/.installed)
	$(BIN)/python examples/benchmarks/speed.py
	$(BIN)/python examples/benchmarks/scale.py
	$(BIN)/python examples/benchmarks/large_grids.py

bench-accuracy: .venv/.test .venv/dapper/.installed .venv/esmda/.installed .venv/pypomp/.installed
	for script in accuracy modes reruns parameters calibration fitting expensive \
		coverage_of_forecasts forecasts; do $(BIN)/python examples/benchmarks/$$script.py || exit; done

bench-papers: .venv/.test
	$(BIN)/python examples/benchmarks/papers.py

# These peers need Python 3.12 or later.
.venv/esmda/.installed .venv/pypomp/.installed: PYTHON = python3.12

# The tests import DAPPER once, so compiling all of it would not pay.
.venv/dapper/.installed: PIP_OPTIONS = --no-compile
.venv/dapper/.installed: | $(BIN)/python

# The peers need versions that conflict with each other's, so each gets its own environment.
.venv/%/.installed: examples/benchmarks/peers/%.txt
	$(PYTHON) -m venv .venv/$*
	.venv/$*/bin/python -m pip install -q $(PIP_OPTIONS) -r $<
	touch $@

# One stamp for each extra, so that the demo does not install the test tools. pip would compile on
# one core, and the packages' own tests too. Like pip, this passes over files that do not compile.
.venv/.examples .venv/.test: .venv/.%: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -c constraints.txt -e ".[$*]"
	$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
