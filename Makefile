# TORCH is installed first and on its own, so that pip does not pick a larger build.
# For a particular build: make demo TORCH="torch==2.13.0 --index-url <PyTorch's index for it>"
TORCH ?= torch==2.13.0
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow lint docs install

demo: install
	$(BIN)/torch-ksd demo $(ARGS)

test: install
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: install
	$(PYTEST) -m slow $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The site, in docs/_build. Any warning, such as a broken link, is an error.
docs: install
	rm -rf docs/reference
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs docs/_build
	@echo "Open docs/_build/index.html"

# The stamp's name follows TORCH, so that another pin installs again.
STAMP := $(VENV)/installed-$(firstword $(shell echo '$(TORCH)' | cksum))
install: $(STAMP)

$(STAMP): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(TORCH)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	rm -f $(VENV)/installed-*
	touch $@
