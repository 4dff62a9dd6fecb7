PYTHON ?= python3
BIN := .venv/bin

.PHONY: reproduce test test-slow lint notebooks benchmark

reproduce: .venv/has-package
	$(BIN)/pgac reproduce

test: .venv/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

test-slow: .venv/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile -m slow

# With JAX for CUDA, in the version that suits the NVIDIA driver, if there is one
benchmark:
	@$(MAKE) --no-print-directory .venv/has-$$($(PYTHON) benchmarks/nvidia.py)
	$(BIN)/python benchmarks/throughput.py

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

# Runs the notebooks and stores their figures in place.
notebooks: .venv/has-notebook
	$(BIN)/jupyter nbconvert --execute --inplace --ExecutePreprocessor.record_timing=False notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
