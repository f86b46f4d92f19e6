PYTHON ?= python3
VENV ?= .venv
LOWEST ?= $(VENV)/lowest
SITE ?= site
BIN = $(VENV)/bin

.PHONY: run test lowest slow lint docs examples notebooks

run: $(VENV)/installed-base
	$(BIN)/bayes-sae run models/nc_sids.toml --out out/nc_sids

test: $(VENV)/installed-test
	$(BIN)/pytest -n auto -m "not slow"

lowest: $(LOWEST)/installed
	$(LOWEST)/bin/pytest -n auto -m "not slow"

slow: $(VENV)/installed-dev
	$(BIN)/pytest -n auto -m slow
	$(BIN)/pytest -n auto --doctest-modules bayes_sae

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/deptry bayes_sae

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict --site-dir $(SITE)

examples: $(VENV)/installed-dev
	BAYES_SAE_PROGRESS=0 MPLBACKEND=Agg $(BIN)/python docs/examples.py

notebooks: $(VENV)/installed-notebooks
	BAYES_SAE_PROGRESS=0 PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace case_studies/*.ipynb

# The lowest version of each dependency that pyproject.toml allows. Pip cannot choose those.
$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct \
		--only-binary :all: --requirements pyproject.toml --extra test
	$(LOWEST)/bin/pip install --quiet --no-deps --editable .
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
