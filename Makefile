PYTHON ?= python3
BIN := .venv/bin

# Compiling every installed module would take longer than installing, so only those in use are.
INSTALL := pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint

demo: .venv/has-examples
	$(BIN)/torch-cmawm demo

test: lint browser
	$(BIN)/pytest -q -n 2 --dist worksteal

# Also what is too slow for every commit, such as the whole table of training set-ups.
test-all: export TEST_ALL = 1
test-all: test

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# An environment with one extra. Where it has no torch, it gets the release that we test with.
.venv/has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip show -q torch 2>/dev/null || $(BIN)/$(INSTALL) torch==2.13.0
	$(BIN)/$(INSTALL) -e ".[$*]"
	touch $@

# The report's tests drive Chromium. They skip without it, except in CI.
.PHONY: browser
browser:
	@command -v chromium >/dev/null || test "$$(id -u)" != 0 || ! command -v apt-get >/dev/null \
		|| (apt-get update -qq && apt-get install -y -qq chromium >/dev/null)

# The tests on the lowest versions that pyproject.toml declares, in an environment of their own.
# The benchmarks are left out, as they need recent peers.
# OLDEST_EXCEPT names packages to leave at any version, where their lowest cannot be installed.
.PHONY: test-oldest
test-oldest: browser
	test -x .venv-oldest/bin/python || $(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest.py $(OLDEST_EXCEPT) > .venv-oldest/floors.txt
	.venv-oldest/bin/$(INSTALL) -c .venv-oldest/floors.txt -e ".[test]"
	.venv-oldest/bin/pytest -q -n 2 --dist worksteal --ignore tests/test_benchmarks.py
