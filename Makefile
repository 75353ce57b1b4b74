PYTHON ?= python3
BIN := .venv/bin
LINTED := $(wildcard gateway tests benchmarks scripts)

.PHONY: demo test lint lock

demo: .venv/demo.stamp
	$(BIN)/packgate demo $(ARGS)

test: .venv/dev.stamp
	$(BIN)/pytest -n 8 --dist worksteal $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check $(LINTED)
	$(BIN)/ruff format --check $(LINTED)
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Needs uv (pip install uv). Run it after changing the dependencies in pyproject.toml.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock

$(BIN)/pip:
	$(PYTHON) scripts/make_venv.py .venv

# The variables, unlike --constraint, also reach what pip installs to build the package. Which does, depends on its age.
.venv/%.stamp: pyproject.toml requirements.lock | $(BIN)/pip
	PIP_CONSTRAINT=requirements.lock PIP_BUILD_CONSTRAINT=requirements.lock \
		$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
