PYTHON ?= python3
BIN := .venv/bin
PACKAGES := $(shell find api problem golden analysis hw sim boards -type d ! -name __pycache__)

.PHONY: demo test bench install

demo: install
	$(BIN)/almforge build examples/masses.toml --board ulx3s-85f -o build/masses

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p almforge
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

bench: install
	$(BIN)/python -m benchmarks

install: build/installed

# A strict editable install is a tree of links under build/, which mypy can follow.
# It is made again when a folder gains or loses a file.
build/installed: pyproject.toml constraints.txt $(PACKAGES) $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt \
		-e ".[dev]" --config-settings editable_mode=strict
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
