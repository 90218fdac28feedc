PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

# Tests start hundreds of processes, and each would compile the whole source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: bench demo test test-system lint clean

demo: .venv/installed
	$(BIN)/parcelmesh demo $(DEMO_FLAGS)

test: .venv/installed-test
	$(BIN)/pytest -q -n auto --ignore=tests/system

# Needs root on Linux, ../shared/data and the packages that .ci/run installs.
test-system: .venv/installed-dev .venv-servers/installed .koop/installed
	$(BIN)/pytest -q -ra -n auto --maxprocesses 4 --dist loadfile --durations=10 tests/system

# Needs root on Linux and ../shared/data, and names any system package that it lacks.
bench: .venv/installed-dev .venv-servers/installed
	PYTHONPATH=tests $(BIN)/python -m benchmarks.speed $(BENCH_FLAGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

clean:
	rm -rf .venv .venv-servers .koop build dist parcelmesh.egg-info

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

# Both extras hold what the tests need. Most of it is never imported, so none is compiled ahead.
.venv/installed-%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@ .venv/installed .venv/installed-test

.venv-servers/installed: tests/system/servers.txt
	$(PYTHON) -m venv .venv-servers
	.venv-servers/bin/python -m pip install --quiet --disable-pip-version-check --no-compile --requirement $<
	touch $@

.koop/installed: tests/system/koop.txt
	npm install --prefix .koop --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error $$(cat $<)
	touch $@
