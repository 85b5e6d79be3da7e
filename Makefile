PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile
CORE := tests/fitting/test_fit_joint.py tests/fitting/test_fit_density.py \
	tests/fitting/test_incremental.py tests/scoring tests/sql tests/drift tests/sampling

.PHONY: demo test test-guards test-slow lint docs benchmark benchmark-speed clean

demo: .venv/installed
	$(BIN)/lowrank-spark demo

test: .venv/installed
	$(PYTEST)

# The slow tests that start no servers. Those of storage and of the short cuts are among them,
# and those of the report, which need Chromium and its driver on the PATH.
test-guards: .venv/installed
	$(PYTEST) -m "slow and not exhaustive" --ignore tests/deployments

test-slow: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[connect]' 'moto[server]==5.2.7'
	$(PYTEST) -m slow
	$(PYTEST) --other-settings $(CORE)

benchmark: .venv/benchmarks
	$(BIN)/python -m benchmarks.accuracy

benchmark-speed: .venv/benchmarks
	$(BIN)/python -m benchmarks.speed

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

docs: .venv/installed
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

clean:
	rm -rf .venv build dist *.egg-info

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@

.venv/benchmarks: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[benchmarks]'
	@touch $@
