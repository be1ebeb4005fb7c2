PYTHON ?= python3
TORCH ?= torch==2.13.0
TORCH_INDEX ?=
DEVICE ?= cpu
BIN := .venv/bin

.PHONY: setup demo test lint benchmark docs results
setup: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; v = sys.version_info[:2]; sys.exit(0 if (3, 11) <= v <= (3, 13) else \
	"gfd_torch needs Python 3.11 to 3.13, and $(PYTHON) is %d.%d. Try: make PYTHON=python3.12" % v)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)" $(if $(TORCH_INDEX),--index-url "$(TORCH_INDEX)")
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/python train/evaluate.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/gfd compile --signals
	$(BIN)/pytest --numprocesses 2 --dist worksteal

benchmark: setup
	$(BIN)/python benchmarks/lineup.py --device $(DEVICE)

results: setup
	$(BIN)/python benchmarks/results.py

.venv/docs-installed: .venv/installed
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

docs: .venv/docs-installed
	$(BIN)/mkdocs build
