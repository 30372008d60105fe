PYTHON ?= python3
BIN := .venv/bin
# Stamps: of .venv with what MusIK needs to run, and with the tools for development too.
RUNNABLE := .venv/.runnable
VENV := .venv/.installed
LOWEST := .venv-lowest
# Packages that `make test-lowest` leaves at their pinned versions, such as torch, which is large.
PINNED ?=
# What `make gpu` needs beside torch, NumPy, pandas, pyarrow, SciPy and pytest, and for which Python.
GPU_WHEELS := cloudpickle farama-notifications filelock gymnasium hypothesis psutil sortedcontainers \
	stable-baselines3 threadpoolctl tqdm
GPU_PYTHON ?= 3.11

.DEFAULT_GOAL := help
.PHONY: help install demo bytecode test test-system test-slow test-gpu gpu gpu-wheels test-lowest lint docs reference figure figure-paper figure-baselines figure-distractors grid robustness suite ablation ablation-online sensitivity sensitivity-online publish benchmark lock

help: ## List these targets
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | sed -E 's/:.*## /\t/' | expand -t 20

# Most of pip's time would go on compiling, one file after another, the packages' own tests too.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
COMPILE := $(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests?/' .venv/lib || true

$(RUNNABLE): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "MusIK needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(INSTALL) -r requirements.lock
	$(INSTALL) --no-deps --editable .
	touch $@

$(VENV): $(RUNNABLE) requirements-dev.lock
	$(INSTALL) -c requirements.lock -r requirements-dev.lock
	$(COMPILE)
	touch $@

install: $(VENV) ## Set up .venv with the pinned packages, the tools for development included

# It compiles only what it imports, and keeps that for its other processes.
demo: export PYTHONDONTWRITEBYTECODE =
demo: $(RUNNABLE) ## Run a small sweep on Ray and draw its figure
	$(BIN)/musik sweep sweeps/demo.toml --out runs/demo
	$(BIN)/musik report runs/demo

# Tests start hundreds of processes. Under PYTHONDONTWRITEBYTECODE, each would compile MusIK anew.
bytecode: $(VENV)
	@$(BIN)/python -m compileall -q musik

test: bytecode ## Run the tests
	$(BIN)/python -m pytest -n 2 --dist loadfile -m 'not system and not slow and not cluster and not gpu'

test-system: bytecode ## Run the long tests that CI adds: failing nodes, kills, a browser, the tutorial
	$(BIN)/python -m pytest -n 2 --dist loadfile -m 'system and not slow'

test-slow: bytecode ## Run the tests that take longer
	$(BIN)/python -m pytest -n 2 -m slow

test-gpu: bytecode ## Run the tests that need a CUDA device; without one they are skipped
	$(BIN)/python -m pytest -rs -m gpu tests/backends/test_cuda.py

gpu: ## Run the GPU's tests and benchmark with PYTHON and wheels/, and no Ray or network
	PYTHON=$(PYTHON) .ci/gpu

gpu-wheels: ## Fetch into wheels/ what `make gpu` needs on a machine with Python GPU_PYTHON
	rm -rf wheels/*.whl wheels/site-packages
	$(PYTHON) -m pip download --quiet --dest wheels --no-deps --only-binary :all: \
		--python-version $(GPU_PYTHON) -c requirements.lock -c requirements-dev.lock $(GPU_WHEELS)

test-lowest: ## Run the tests that start no Ray on the lowest versions allowed, but for PINNED
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py $(PINNED) > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/constraints.txt --editable '.[dev]'
	$(LOWEST)/bin/python -m pytest -n 2 -m 'not ray and not slow and not cluster and not gpu'

lint: $(VENV) ## Run ruff on everything and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: $(VENV) ## Write docs/reference/ from the code's declarations
	$(BIN)/python docs/tools/reference.py

docs: reference ## Build the manual into site/, and fail on any warning
	rm -rf site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site
	@echo "The manual is at site/index.html"

# Each figure target measures its own curves, and takes the others from analysis/results.
figure: $(VENV) ## Rerun the tuned curve of the horizon-scaling figure
	$(BIN)/musik figure --rerun tuned --out runs/figure
	$(BIN)/musik report runs/figure

figure-paper: $(VENV) ## Run the paper's grid, its extension and its baselines (hours)
	$(BIN)/musik figure --rerun paper,paper-short,paper-more-planning,homer-paper,briee-paper --out runs/figure-paper
	$(BIN)/musik report runs/figure-paper

figure-baselines: $(VENV) ## Rerun the HOMER and BRIEE curves (an hour or more)
	$(BIN)/musik figure --rerun homer,briee --out runs/figure-baselines
	$(BIN)/musik report runs/figure-baselines

figure-distractors: $(VENV) ## Rerun the three curves under distractors
	$(BIN)/musik figure --rerun distractors,homer-distractors,briee-distractors --out runs/figure-distractors
	$(BIN)/musik report runs/figure-distractors

grid: $(VENV) ## Check that 2, 10 and 50 times the least budget still solve each problem
	$(BIN)/python analysis/grid.py runs/grid

robustness: $(VENV) ## Run the tuned preset on harder locks, and search for their least budgets
	$(BIN)/musik sweep robustness --out runs/robustness
	$(BIN)/musik report runs/robustness
	$(BIN)/musik sweep least-budgets --out runs/least-budgets
	$(BIN)/musik report runs/least-budgets

suite: $(VENV) ## Tune every method on the suite's problems, and write its tables (an hour and a half)
	$(BIN)/musik sweep suite --out runs/suite
	$(BIN)/musik report runs/suite

ablation: $(VENV) ## Measure what each ingredient of the tuned preset buys
	$(BIN)/python analysis/ablation.py runs/ablation

sensitivity: $(VENV) ## Vary each constant of the tuned preset
	$(BIN)/python analysis/sensitivity.py

sensitivity-online: $(VENV) ## Vary the constants of musik-online, all at once
	$(BIN)/python analysis/online_sensitivity.py

ablation-online: $(VENV) ## Measure what each part of musik-online buys
	$(BIN)/python analysis/online_ablation.py

publish: $(VENV) ## Redraw the README's figure from analysis/results
	$(BIN)/python analysis/make_figures.py

benchmark: $(VENV) ## Measure speed, as ratios; use a quiet machine
	for name in kernels scaling parallel driver cluster report baselines rounds deep gpu; do $(BIN)/python benchmarks/$$name.py || exit; done

lock: $(VENV) ## Write the versions in .venv to requirements.lock and requirements-dev.lock
	$(BIN)/python .ci/lock.py

include cluster/targets.mk
