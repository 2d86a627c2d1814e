PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXAMPLE := examples/simulated_maxima.csv --sites examples/simulated_sites.csv
REPORTS := $(patsubst %,docs/reports/%.html,compound network river climate own-model)
SOURCE := $(shell find factorjax examples -type f -not -name '*.pyc')
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo lint site manual test test-all bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/installed

demo: $(VENV)/installed
	@echo "Fitting four models to simulated data. The first run compiles each, and later runs do not."
	$(BIN)/factorjax compare $(EXAMPLE) --model husler-reiss nested equicorrelated skew
	$(BIN)/factorjax fit $(EXAMPLE) --model nested

# Under NumPy 2.6's overloads, mypy takes over ten minutes. So on every Python it reads an earlier
# NumPy's types, while the tests run with the newest.
$(VENV)/typed/numpy: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --target $(@D) "numpy==2.4.*"

lint: $(VENV)/installed-dev $(VENV)/typed/numpy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=$(VENV)/typed $(BIN)/mypy
	$(BIN)/lint-imports

# The site shows the reports that the five studies write, so building it runs and checks them.
docs/reports/%.html: docs/%.md $(SOURCE) | $(VENV)/installed-dev
	$(BIN)/python tools/run_manual.py --check $<

site: $(VENV)/installed-dev
	$(MAKE) --jobs 2 $(REPORTS)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

manual: $(VENV)/installed-dev
	$(BIN)/python tools/run_manual.py
	$(MAKE) site

test: lint site
	FACTORJAX_FULL_COMPILER=1 $(PYTEST) --dist worksteal -m "precision and not slow"
	$(PYTEST) -m "not precision and not slow"

test-all: test
	$(PYTEST) --dist worksteal -m "slow and plumbing"
	FACTORJAX_FULL_COMPILER=1 $(PYTEST) --dist worksteal -m "slow and not plumbing"

bench: $(VENV)/installed
	$(BIN)/python -m benchmarks.timings.first_answer
	$(BIN)/python -m benchmarks.timings.study
	$(BIN)/python -m benchmarks.timings.speed
	$(BIN)/python -m benchmarks.timings.special
	$(BIN)/python -m benchmarks.timings.scaling --plot $(VENV)/scaling.png
	$(BIN)/python -m benchmarks.timings.batches release
	$(BIN)/python -m benchmarks.timings.many_sites
	$(BIN)/python -m benchmarks.timings.conditional speed
