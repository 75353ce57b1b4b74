PYTHON ?= python3
BIN := .venv/bin
LINTED := $(wildcard gateway tests benchmarks scripts)
# The last release for Python 3.13, and what its MQTT integration would install.
HOME_ASSISTANT := homeassistant==2026.2.3 paho-mqtt==2.1.0

.PHONY: demo test test-home-assistant lint lock

demo: .venv/demo.stamp
	$(BIN)/packgate demo $(ARGS)

test: .venv/dev.stamp
	$(BIN)/pytest -n 8 --dist worksteal $(ARGS)

# One at a time: on a busy machine Home Assistant warns of its own delays.
test-home-assistant: .venv/dev.stamp .venv/home-assistant/stamp
	PACKGATE_HA_PYTHON=$(CURDIR)/.venv/home-assistant/venv/bin/python PATH="$$PATH:/usr/sbin" \
		$(BIN)/pytest tests/e2e/test_mqtt_home_assistant.py $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check $(LINTED)
	$(BIN)/ruff format --check $(LINTED)
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Needs uv (pip install uv). Run it after changing the dependencies in pyproject.toml.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock
	printf '%s\n' $(HOME_ASSISTANT) | uv pip compile --quiet --python-version 3.13.2 --no-header --no-annotate \
		- -o scripts/home-assistant.lock

$(BIN)/pip:
	$(PYTHON) scripts/make_venv.py .venv

.venv/home-assistant/stamp: scripts/home-assistant.lock | $(BIN)/pip
	scripts/make_home_assistant.sh $(BIN)/pip $(@D)
	touch $@

# The variables, unlike --constraint, also reach what pip installs to build the package. Which does, depends on its age.
.venv/%.stamp: pyproject.toml requirements.lock | $(BIN)/pip
	PIP_CONSTRAINT=requirements.lock PIP_BUILD_CONSTRAINT=requirements.lock \
		$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
