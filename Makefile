PYTHON ?= python3
BIN := .venv/bin
PACKAGES := $(shell find api problem golden analysis hw sim boards -type d ! -name __pycache__)

.PHONY: demo test bench install

DEMO := examples/ball_on_plate.toml --board ulx3s-85f

demo: build/installed
	$(BIN)/almforge build $(DEMO) --method alm --multipliers 32 -o build/demo
	@echo
	@echo "Open build/demo/report.html. That was the papers' method on a small budget."
	@echo "For the fastest core, which takes far longer to route, let the search choose both:"
	@echo "  $(BIN)/almforge build $(DEMO) -o build/fastest"

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p almforge
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

bench: install
	$(BIN)/python -m benchmarks

install: build/installed-dev

# A strict editable install is a tree of links under build/, which mypy can follow.
# It is made again when a folder gains or loses a file. The demo does without the tests' packages.
build/installed-dev: EXTRAS := [dev]
build/installed build/installed-dev: pyproject.toml constraints.txt $(PACKAGES) $(BIN)/python
	@echo "Installing almforge into .venv, which takes about a minute the first time"
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt \
		-e ".$(EXTRAS)" --config-settings editable_mode=strict
	@touch build/installed $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
