# Every target sets up what it needs in .venv, at the versions in constraints.txt.

PYTHON ?= python3
CONFIG ?= configs/quickstart.yaml

BIN := .venv/bin
# Without its pin for torch, so that a build of torch already in .venv stays in place.
INSTALL := $(BIN)/pip install --quiet --constraint .venv/constraints.txt

.PHONY: run test lint dist

run: .venv/core
	$(BIN)/python -m torchnetggm.run $(CONFIG) $(ARGS)

# One test process per core, so each gets one thread.
test: .venv/test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile $(ARGS)

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

dist: .venv/test
	$(BIN)/python -m build

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# torch comes first: asked for by another package, it can resolve to a much larger build.
.venv/core: setup.cfg constraints.txt | $(BIN)/pip
	@echo "Installing into .venv. The first time, this takes a few minutes."
	$(BIN)/pip show --quiet torch 2>/dev/null || $(BIN)/pip install --quiet $$(grep '^torch==' constraints.txt)
	grep -v '^torch==' constraints.txt > .venv/constraints.txt
	$(INSTALL) --editable .
	touch $@

.venv/test: .venv/core
	$(INSTALL) --editable '.[test]'
	touch $@
