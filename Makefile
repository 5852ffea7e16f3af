PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUIET := --quiet --disable-pip-version-check

.PHONY: demo test test-oldest test-tools spark lint paper accuracy accuracy-grouped speed speed-spark tpch

demo: $(VENV)/.ready
	$(BIN)/python examples/demo.py

test: $(VENV)/.ready
	$(BIN)/python -m pytest

# The tests, on the oldest supported DuckDB and Polars.
test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS='duckdb==2.0.1 polars==2.0.0'

# The tools that analysts use pin many packages, so they get an environment of their own.
test-tools: .venv-tools/.ready
	DPAGG_REQUIRE_TOOLS=1 .venv-tools/bin/python -m pytest tests/test_tools.py

.venv-tools/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-tools
	.venv-tools/bin/python -m pip install $(QUIET) --editable '.[tools]' ipython pandas pytest
	touch $@

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(VENV)/.ready
	$(BIN)/python benchmarks/paper.py

accuracy: $(VENV)/.ready
	$(BIN)/python benchmarks/accuracy.py $(DATA)

accuracy-grouped: $(VENV)/.ready
	$(BIN)/python benchmarks/grouped.py $(DATA)
	$(BIN)/python benchmarks/persons.py $(DATA)

speed: $(VENV)/.ready .venv-peers/.ready
	$(BIN)/python benchmarks/speed.py --peers .venv-peers/bin/python

tpch: $(VENV)/.ready
	$(BIN)/python -m pip install $(QUIET) 'tpchgen-cli>=4'
	$(BIN)/python benchmarks/tpch.py $(DATA)

speed-spark: spark
	$(BIN)/python benchmarks/spark_speed.py

# Once this has run, `make test` includes the Spark tests.
spark: $(VENV)/.ready
	$(BIN)/python -m pip install $(QUIET) --editable '.[spark]'

# OpenDP pins an old Polars, so the other libraries get an environment of their own. Any of them may fail to install.
.venv-peers/.ready:
	$(PYTHON) -m venv .venv-peers
	for peer in numpy 'diffprivlib scikit-learn<1.9' python-dp 'opendp[polars]'; do \
		set -f; .venv-peers/bin/python -m pip install $(QUIET) $$peer || echo "skipped: $$peer"; done
	touch $@

$(VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(QUIET) --editable '.[dev]' $(PINS)
	touch $@
