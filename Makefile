PYTHON ?= python3
VENV ?= .venv
PROCESSES ?= auto
# `make test SHUFFLE=7` runs the tests in the random order of that seed.
ORDER := $(if $(SHUFFLE),--shuffle $(SHUFFLE))
BIN := $(VENV)/bin
LOWEST := build/lowest
# Between them, these run every command and use every dependency.
LOWEST_TESTS := tests/cli tests/formulas tests/model tests/notebook tests/released tests/rrr \
	tests/times tests/traces tests/test_docstrings.py tests/engines/test_export.py \
	tests/mdp/test_discounted.py tests/mdp/test_from_arrays.py tests/mdp/test_mdp.py \
	tests/plot/test_fonts.py tests/plot/test_plot.py tests/study/test_study_report.py \
	tests/study/test_study.py::test_a_local_worker_that_dies_is_replaced \
	tests/study/test_study.py::test_a_cluster_gives_the_same_results_though_a_worker_is_killed \
	tests/support/test_kernel_cache.py tests/support/test_kernel_files.py

# The tests start many new Pythons, and each would translate the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-lowest lint docs notebook benchmarks papers census

demo: $(VENV)/.has-core
	$(BIN)/mdpfarm compare --servers 100 --arrival-rate 50 --setup-rate 0.1 --beta 0.02 --out out/demo

test: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses $(PROCESSES) $(ORDER) -m "not slow"

# With the tools that the tests compare with, so that nothing needs to be skipped.
test-all: $(VENV)/.has-test $(VENV)/.has-peers $(VENV)/.has-docs
	$(BIN)/pytest --numprocesses $(PROCESSES) $(ORDER) --no-skips

# A part of the tests, on the lowest versions that pyproject.toml allows. The old libraries warn
# of what their own newer dependencies deprecate.
test-lowest: $(LOWEST)/.has-test
	$(LOWEST)/bin/pytest --numprocesses $(PROCESSES) --disable-warnings $(LOWEST_TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails the build, such as a broken link or a page that docs/index.md doesn't list.
docs: $(VENV)/.has-docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

notebook: $(VENV)/.has-docs
	$(BIN)/python docs/_site/notebook_of_page.py

benchmarks: $(VENV)/.has-benchmark
	set -e; for script in benchmarks/[!_]*.py; do $(BIN)/python $$script; done

papers: $(VENV)/.has-core
	$(BIN)/python -m studies.papers --out out/papers --docs docs

census: $(VENV)/.has-core
	$(BIN)/python studies/model_census.py docs/background/findings.md

$(LOWEST)/.has-test: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py cluster parquet >$(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt --editable ".[test]"
	touch $@

$(VENV)/.has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
