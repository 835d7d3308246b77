PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: install demo test lint docs margins benchmarks image container slurm boutiques

install: $(INSTALLED)

# pip would byte-compile on one core, the libraries' own tests included.
$(INSTALLED): pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --constraint requirements.lock --editable '.[dev]'
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests?/' $(VENV)/lib || true
	touch $@

demo: install
	$(BIN)/hippo-bids-demo demo-output

# One thread a worker: the tests run side by side. They start hundreds of processes, each of which
# would compile the package where PYTHONDONTWRITEBYTECODE is set.
test: install
	$(BIN)/python -m compileall -q hippo_bids
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build

margins: install
	$(BIN)/python scripts/measure_margins.py "$$(mktemp -d)"

# PyHySCO needs PyTorch, which does not load without its own dependencies.
benchmarks: install
	$(BIN)/pip install --quiet --constraint requirements.lock torch==2.13.0
	$(BIN)/pip install --quiet --no-deps --requirement benchmarks/peers.txt
	$(BIN)/python benchmarks/run_all.py

# ENGINE=docker|podman|buildah, IMAGE and BASE_IMAGE are passed on; see scripts/container.
image:
	scripts/container build

container: image
	scripts/container check

# As root, with Debian's slurmctld, slurmd, slurm-client and munge.
slurm: install
	scripts/with-slurm $(BIN)/python scripts/check_slurm.py

boutiques: install
	$(BIN)/python scripts/write_boutiques.py
