PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# DATA goes through the environment unexpanded, so that a file name is never read as make or shell code.
unexport DATA
export QIRAY_DEMO_FILE := $(value DATA)

PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow lint docs bench

demo: $(VENV)/.with-plot
	@$(BIN)/qiray demo $${QIRAY_DEMO_FILE:+-- "$$QIRAY_DEMO_FILE"}

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.with-test
	$(PYTEST) -m slow

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

bench: $(VENV)/.with-bench
	$(BIN)/python benchmarks/speed $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
