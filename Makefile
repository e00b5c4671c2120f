# Each target first does the set-up that it needs: see docs/start/install.md.

# The interpreter in which to look for an installed DOLFINx.
PYTHON ?= python3
# The seconds that each run of pytest may take.
TIMEOUT ?= 1800

# `$(with) EXTRAS COMMAND` runs a command in an environment that has those extras.
with = $(PYTHON) scripts/with_environment.py

.PHONY: demo test test-more lint docs benchmarks pictures
.NOTPARALLEL:

demo:
	$(with) plot python demos/setup1.py $(ARGS)

test:
	$(with) test python scripts/run_tests.py 1 $(TIMEOUT) -n 2 --dist worksteal -m "not slow" $(ARGS)
	$(with) test python scripts/run_tests.py 3 $(TIMEOUT) -m three_ranks
	$(with) test python scripts/run_tests.py 4 $(TIMEOUT) -m four_ranks

test-more:
	$(with) test python scripts/run_tests.py 1 $(TIMEOUT) -n 2 --dist worksteal -m slow
	$(with) test python scripts/run_tests.py 2 $(TIMEOUT) -m parallel

lint:
	$(with) lint python -m ruff check .
	$(with) lint python -m ruff format --check .
	$(with) lint,plot python -m mypy

docs:
	$(with) docs python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs

benchmarks:
	$(with) plot,benchmarks python benchmarks/run.py $(ARGS)

pictures:
	$(with) plot,gmsh python scripts/manual.py $(ARGS)
