PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# DATA goes through the environment unexpanded, so that a file name is never read as make or shell code.
unexport DATA
export QIRAY_DEMO_FILE := $(value DATA)

.PHONY: demo test lint bench

demo: $(VENV)/.with-plot
	@$(BIN)/qiray demo $${QIRAY_DEMO_FILE:+-- "$$QIRAY_DEMO_FILE"}

test: $(VENV)/.with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.with-bench
	$(BIN)/python benchmarks/speed $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
