# The lowest versions get an environment of their own, on the oldest Python.
ifneq ($(filter test-lowest,$(MAKECMDGOALS)),)
PYTHON ?= python3.11
VENV ?= .venv-lowest
endif

# PYTHON picks the interpreter: 3.11 gets PyMC 5, and 3.12 or later gets PyMC 6.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FOLDERS := models samplers em workflow shrinkzoo_cli
FILES := $(sort $(shell find $(FOLDERS) -type f -not -path '*/__pycache__/*'))

# A strict editable install links files one by one, so it is redone when the list of them changes.
LAYOUT := $(shell (echo $(FILES); cat pyproject.toml) | cksum | cut -d' ' -f1)

.PHONY: demo test test-heavy test-slow test-lowest lint docs figures notebooks lab bench reproduce calibrate install install-checks clean

demo: $(VENV)/installed-core-$(LAYOUT)
	$(BIN)/shrinkzoo demo

# Two workers fill two cores, and idle BLAS threads would spin against them.
test test-heavy test-slow test-lowest: export OPENBLAS_NUM_THREADS := 1

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-heavy: install
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'heavy and not slow' $(OPTIONS)

test-slow: install
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

test-lowest: $(VENV)/installed-lowest-$(LAYOUT)
	$(BIN)/python -m pytest -n 2 --dist worksteal $(OPTIONS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: $(VENV)/installed-extra-docs-$(LAYOUT)
	$(BIN)/python docs/site/build.py

figures: $(VENV)/installed-extra-docs-$(LAYOUT)
	$(BIN)/python docs/figures/draw.py

notebooks: $(VENV)/installed-extra-notebooks-$(LAYOUT)
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python case_studies/run.py $(OPTIONS)

lab: $(VENV)/installed-extra-lab-$(LAYOUT)
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter lab case_studies

bench: $(VENV)/installed-extra-bench-$(LAYOUT)
	for each in beside_r real_data convergence modes start_up scale terms beside_peers \
		background summary_statistics loci trials filesets reading; do \
		$(BIN)/python benchmarks/$$each.py || exit; done

reproduce: $(VENV)/installed-extra-bench-$(LAYOUT)
	$(BIN)/python -m reproductions $(OPTIONS)

calibrate: $(VENV)/installed-core-$(LAYOUT)
	$(BIN)/python -m reproductions.calibration $(OPTIONS)

install: $(VENV)/installed-dev-$(LAYOUT)

# All that CI's checks need, so that none of them installs while another runs.
install-checks: install $(VENV)/installed-extra-docs-$(LAYOUT) $(VENV)/installed-extra-notebooks-$(LAYOUT)

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("shrinkzoo needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-core-$(LAYOUT): TARGET := .
$(VENV)/installed-dev-$(LAYOUT): TARGET := .[test,lint]
$(VENV)/installed-core-$(LAYOUT) $(VENV)/installed-dev-$(LAYOUT): | $(BIN)/python
	rm -rf $(VENV)/installed-* shrinkzoo.egg-info
	$(BIN)/python -m pip install --quiet --no-compile --editable '$(TARGET)' --config-settings editable_mode=strict
	touch $@ $(VENV)/installed-core-$(LAYOUT)

$(VENV)/installed-extra-%-$(LAYOUT): $(VENV)/installed-core-$(LAYOUT)
	$(BIN)/python -m pip install --quiet --editable '.[$*]' --config-settings editable_mode=strict
	touch $@

# What users install is pinned at its lower bounds. The test tools are the latest that go with those.
$(VENV)/installed-lowest-$(LAYOUT): | $(BIN)/python
	rm -rf $(VENV)/installed-* $(VENV)/lowest.txt shrinkzoo.egg-info
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --python $(BIN)/python --resolution lowest-direct pyproject.toml \
		--extra dask --extra plink --extra sklearn --output-file $(VENV)/lowest.txt
	$(BIN)/uv pip install --quiet --python $(BIN)/python --constraint $(VENV)/lowest.txt \
		--editable '.[test]' --config-settings-package shrinkzoo:editable_mode=strict
	touch $@

clean:
	rm -rf $(VENV) build dist shrinkzoo.egg-info
