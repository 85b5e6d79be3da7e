PYTHON ?= python3
DIST ?= dist
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile
CORE := tests/fitting/test_fit_joint.py tests/fitting/test_fit_density.py \
	tests/fitting/test_incremental.py tests/scoring tests/sql tests/drift tests/sampling
BOUND_TO_VERSIONS := tests/serving tests/maths/test_svd.py tests/lake/test_own_writes.py

.PHONY: demo test test-guards test-oldest test-slow wheels lint docs benchmark benchmark-speed clean

demo: .venv/installed
	$(BIN)/lowrank-spark demo

test: .venv/installed
	$(PYTEST)

# The slow tests that start no servers. Those of storage and of the short cuts are among them,
# and those of the report, which need Chromium and its driver on the PATH.
test-guards: .venv/installed
	$(PYTEST) -m "slow and not exhaustive" --ignore tests/deployments

# The core tests, with the oldest release of each library that pyproject.toml allows.
test-oldest: build/oldest/installed
	$(subst $(BIN),build/oldest/bin,$(PYTEST)) $(CORE) $(BOUND_TO_VERSIONS)

test-slow: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[connect]' 'moto[server]==5.2.7'
	$(PYTEST) -m slow
	$(PYTEST) --other-settings $(CORE)

wheels:
	rm -rf build/wheels
	for name in usual skinny; do \
		mkdir -p build/wheels/$$name && \
		cp -R lowrank_spark pyproject.toml README.md LICENSE build/wheels/$$name; \
	done
	sed -E '/# not skinny/d; s/"lowrank-spark(["[])/"lowrank-spark-skinny\1/' pyproject.toml \
		> build/wheels/skinny/pyproject.toml
	$(PYTHON) -m pip wheel --quiet --no-deps --wheel-dir $(DIST) build/wheels/usual build/wheels/skinny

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

build/oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear build/oldest
	sed -nE '/^dependencies/,/^]/s/^ *"(.+)>=([0-9.]+).*/\1==\2/p; s/^scorer = ."(.+)>=(.+)".$$/\1==\2/p' \
		pyproject.toml > build/oldest/constraints.txt
	build/oldest/bin/python -m pip install --quiet --no-compile --constraint build/oldest/constraints.txt \
		--editable '.[tests]'
	@touch $@

.venv/benchmarks: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[benchmarks]'
	@touch $@
