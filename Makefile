# Each target does its own set-up. To use another Python: make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-long test-spark lint docs notebook reports calibration coverage alarms benchmark

demo: $(VENV)/.has-demo
	$(BIN)/bayes-tariff demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(TESTS)

test-slow:
	$(MAKE) test TESTS="-m 'slow and not long and not spark'"

test-long:
	$(MAKE) test TESTS="-m long"

test-spark: $(VENV)/.has-spark
	$(BIN)/python -m pytest -m spark

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

notebook: $(VENV)/.has-docs
	$(BIN)/python docs/_site/run_notebook.py docs/french_motor.ipynb

reports: $(VENV)/.has-reports
	$(BIN)/python -m studies

calibration: $(VENV)/.has-demo
	$(BIN)/python -m studies.calibration

coverage: $(VENV)/.has-demo
	$(BIN)/python -m studies.coverage

alarms: $(VENV)/.has-demo
	$(BIN)/python -m studies.alarms

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
