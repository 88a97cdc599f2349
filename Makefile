PYTHON ?= python3
BIN := .venv/bin
TORCH_BIN := .venv-torch/bin
# Python compiles the few modules that it imports far sooner than pip compiles them all.
INSTALL := install --quiet --no-compile
# The release that the tests ran on. Set TORCH=torch for the newest.
TORCH ?= torch==2.13.0
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# The cross of the link's options is long, and its slots are computed on plain arrays.
WITH_SIONNA := tests/coding tests/link tests/phy tests/study/test_one_pipeline.py tests/study/running/test_estimates.py \
	--ignore tests/link/test_cross.py
PAPER := $(basename $(notdir $(wildcard scenarios/paper-*.toml)))

.PHONY: install demo test test-quick lint test-torch notebooks notebooks-stored wheel docs bench paper

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip $(INSTALL) --editable ".[tf,dev]"
	$(BIN)/grs-sionna compile
	touch $@

.venv-torch/installed: pyproject.toml
	$(PYTHON) -m venv .venv-torch
	$(TORCH_BIN)/pip $(INSTALL) "$(TORCH)"
	$(TORCH_BIN)/pip $(INSTALL) --editable ".[torch]" pytest pytest-xdist
	touch $@

demo: install
	$(BIN)/grs-sionna run demo --out results/demo --renew

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(ONE_THREAD) $(BIN)/pytest --numprocesses 2 --dist worksteal

test-quick: install
	$(BIN)/ruff check .
	$(ONE_THREAD) $(BIN)/pytest --numprocesses 2 --dist worksteal --quiet -m "not slow"

test-torch: .venv-torch/installed
	$(ONE_THREAD) $(TORCH_BIN)/pytest --numprocesses 2 --dist worksteal $(WITH_SIONNA)

# The slow ones come last by name, and so start first.
notebooks: install .venv-torch/installed
	ls -r notebooks/*.ipynb | $(ONE_THREAD) xargs -n 1 -P 2 $(BIN)/python scripts/run_notebook.py
	$(ONE_THREAD) $(TORCH_BIN)/python scripts/run_notebook.py notebooks/6-learned-precoder.ipynb

notebooks-stored: install
	ls -r notebooks/*.ipynb | $(ONE_THREAD) PATH="$(CURDIR)/$(BIN):$$PATH" xargs -n 1 -P 2 python scripts/run_notebook.py --store

wheel:
	PYTHON=$(PYTHON) bash .ci/check-wheel

docs: install
	TF_CPP_MIN_LOG_LEVEL=3 TF_ENABLE_ONEDNN_OPTS=0 $(BIN)/mkdocs build

bench: install
	$(BIN)/python -m benchmarks $(ONLY)

paper: install
	for name in $(PAPER); do $(BIN)/grs-sionna run $$name --out results/$$name --renew || exit; done
