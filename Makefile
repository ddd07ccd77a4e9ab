# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCH := .venv-bench
# The extra that `gpu-check` installs: cuda, or cuda12 for an older driver.
CUDA ?= cuda
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q

.PHONY: demo test test-slow test-jax test-oldest stress lint docs notebooks bench gpu-budgets \
	gpu-check clean

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

# The tests that rest on the parts of JAX that change between releases, for a second environment.
JAX_TESTS := tests/core/numerics tests/core/optimize tests/core/test_module.py \
	tests/core/test_settings.py \
	tests/engine/test_fit.py tests/engine/test_implicit.py tests/engine/test_meshes.py \
	tests/engine/test_streams.py tests/engine/test_caches.py tests/contract/test_lowering.py

test-jax: $(VENV)/.dev
	$(PYTEST) $(JAX_TESTS) -m "not slow or every_jax" $(ARGS)

# Runs the tests with every dependency at the lowest version that pyproject.toml admits.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE 's/.*"([a-z-]+)>=([0-9.]+)".*/\1==\2/p' pyproject.toml >.venv-oldest/lowest.txt
	.venv-oldest/bin/pip install --quiet --editable ".[dev]" --constraint .venv-oldest/lowest.txt
	touch .venv-oldest/.dev
	$(MAKE) test VENV=.venv-oldest

stress: $(VENV)/.dev
	$(BIN)/python -m tests.stress.run $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict --quiet

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/execute.py $(ARGS)

bench: $(BENCH)/.ready
	$(BENCH)/bin/python -m bench $(ARGS)

gpu-budgets: $(VENV)/.base
	$(BIN)/python -m bench.gpu.budgets

gpu-check: .venv-$(CUDA)/.ready
	.venv-$(CUDA)/bin/python -m bench.gpu.check $(ARGS)

clean:
	rm -rf .venv .venv-* build dist site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.notebooks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

# The peers live apart, so that none of them can constrain the package's own environment.
$(BENCH)/.ready: pyproject.toml
	$(PYTHON) -m venv $(BENCH)
	$(BENCH)/bin/pip install --quiet --editable ".[bench]"
	touch $@

.venv-$(CUDA)/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[$(CUDA)]"
	touch $@
