PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile
CORE := fit_joint fit_density queries incremental

.PHONY: demo test test-slow lint benchmark benchmark-speed clean

demo: .venv/installed
	$(BIN)/lowrank-spark demo

test: .venv/installed
	$(PYTEST)

test-slow: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[connect]' 'moto[server]==5.2.7'
	$(BIN)/python -m pytest -m slow
	$(PYTEST) --other-settings $(CORE:%=tests/spark/test_%.py)

benchmark: .venv/benchmarks
	$(BIN)/python -m benchmarks.accuracy

benchmark-speed: .venv/benchmarks
	$(BIN)/python -m benchmarks.speed

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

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
