# Every target sets up .venv first. Choose the interpreter with: make install PYTHON=python3.12
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: install train test lint docs reproduce benchmark figures

install: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --disable-pip-version-check --editable ".[dev]"
	$(BIN)/python -m compileall -q eisdl
	touch $@

# make train ARGS="model=discriminant seed=1"
train: $(READY)
	$(BIN)/python train.py $(ARGS)

# With autoload, pytest would spend seconds rewriting the asserts of all Hypothesis, as a plugin.
test: $(READY)
	$(BIN)/python -m pytest --disable-plugin-autoload -p xdist --numprocesses 2 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/python -m mkdocs build

reproduce: $(READY)
	$(BIN)/python -m scripts.reproduce $(ARGS)

benchmark: $(READY)
	$(BIN)/python -m scripts.benchmarks.fit $(ARGS)

# make figures ARGS="models deploy"
figures: $(READY)
	$(BIN)/python -m scripts.figures $(ARGS)
