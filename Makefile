PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test lint notebooks

demo: $(VENV)/base.stamp
	$(VENV)/bin/stemic rank models/pima.py

# The first command compiles the engine once, for all the workers.
test: $(VENV)/test.stamp
	$(VENV)/bin/stemic rank models/airquality.py > /dev/null
	$(VENV)/bin/pytest -q -n 2

lint: $(VENV)/dev.stamp
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

notebooks: $(VENV)/dev.stamp
	TQDM_DISABLE=1 PATH="$(abspath $(VENV))/bin:$$PATH" \
		jupyter-execute --timeout 600 $(NOTEBOOK_FLAGS) notebooks/*.ipynb

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.stamp: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
