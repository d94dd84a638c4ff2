PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all check-gpu check-triton bench accuracy notebooks docs

demo: .venv/has-plot
	$(BIN)/python examples/elevation.py

test: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist loadfile --no-loadscope-reorder \
		-m "not slow"

# Also the slow tests, among which are the laws on every pair of options.
test-all: test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 -m slow

# Checks and times the library on a GPU, with the packages that $(PYTHON) already has.
# Without a GPU: make check-gpu PYTHON=.venv/bin/python ARGS="--device cpu --quick"
check-gpu:
	$(PYTHON) -m tools.check_gpu $(ARGS)

# The fused kernels as CUDA code, checked without a GPU. Triton stays out of the environment.
check-triton: .venv/has-test build/triton
	PYTHONPATH=build/triton $(BIN)/python -m tools.check_triton $(ARGS)

build/triton: constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps --upgrade --target $@ triton
	touch $@

# For example: make bench ARGS="--device cuda --only bessel"
bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

accuracy: .venv/has-bench
	$(BIN)/python -m benchmarks.accuracy

notebooks: .venv/has-notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute --inplace notebooks/*.ipynb

# Any warning fails the build, such as that of a broken link. Open build/site/docs/index.html.
docs: .venv/has-docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --conf-dir docs . build/site

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One marker for each extra of pyproject.toml.
.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
