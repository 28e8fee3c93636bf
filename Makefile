PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
BENCHMARKS ?= read series remote hdf4 analysis varanal giovanni cluster store

.PHONY: demo test lint hooks docs wheel-check benchmark stress generate clean

# `make demo FILE=path` shows a file of yours.
demo: $(VENV)/.plot
	$(BIN)/xr-geos demo --picture demo-output/demo.png $(if $(FILE),"$(FILE)")

# Compiled first: under PYTHONDONTWRITEBYTECODE, each process that a test starts would do it again.
test: $(VENV)/.test
	$(BIN)/python -m compileall -q xr_geos
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict xr_geos
	$(BIN)/lint-imports

# Has git run the checks of .pre-commit-config.yaml before each commit.
hooks: $(VENV)/.test $(VENV)/.lint
	$(BIN)/pre-commit install

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Installs a built wheel outside the checkout, and runs it there.
wheel-check: $(VENV)/.lint
	$(BIN)/python scripts/check_install.py wheel

benchmark: $(VENV)/.benchmark
	status=0; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status

stress: $(VENV)/.test
	$(BIN)/pytest -m stress

# The catalogs and the collection reference, from the tables.
generate: $(VENV)/.plot
	$(BIN)/python scripts/generate.py

clean:
	rm -rf $(VENV) build dist site demo-output

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

# Each of these marks one extra as installed.
$(addprefix $(VENV)/.,plot test lint docs benchmark): $(VENV)/.%: pyproject.toml setup.py $(wildcard xr_geos/*/*.c xr_geos/*/*/*.c) | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
