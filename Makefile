# Each target installs what it needs. docs/install.md describes the settings.
VENV ?= .venv
export VENV

BIN = $(abspath $(VENV))/bin
# An MPI that lives in the environment comes before the system's.
WITH_MPI = PATH="$(BIN):$$PATH" scripts/with-mpi
MPIEXEC ?= mpirun
export MPIEXEC

.PHONY: help install demo test lint bench figures clean
.PHONY: test-dolfinx test-sanitizers test-wheel test-slurm test-hosts test-64 test-current test-pypi
.NOTPARALLEL:

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "make %-17s%s\n", $$1, $$2 }' Makefile

install: ## set up .venv with PETSc and parkrylov
	@scripts/install plot mesh

demo: install ## solve the 3D damped wave on 2 ranks and draw it
	@$(WITH_MPI) $(MPIEXEC) -n 2 "$(BIN)/python" -m drivers.demo $(ARGS)

test: ## run the tests on 1, 2 and 3 ranks, real and complex
	@scripts/install plot mesh test
	@scripts/run-tests $(ARGS)

lint: ## check style and types
	@scripts/install plot mesh lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

bench: ## time parkrylov against its rivals
	@scripts/install plot mesh bench
	@$(WITH_MPI) "$(BIN)/python" -m drivers.bench $(ARGS)

figures: install ## draw the paper's figures
	@$(WITH_MPI) "$(BIN)/python" -m drivers.paper $(ARGS)

test-sanitizers: ## run the kernel's tests under the address and undefined-behaviour sanitizers
	@scripts/install test
	@scripts/test-sanitizers $(ARGS)

test-wheel: ## install from a wheel and from a git URL, and solve outside the checkout
	@scripts/install test
	@$(WITH_MPI) "$(BIN)/python" -m pytest -q -m slow tests/install/test_packaging.py $(ARGS)

test-slurm: ## run jobscripts/ under a SLURM of its own on this machine
	@scripts/install plot test
	@scripts/apt-install slurmctld slurmd slurm-client munge libpmix-dev
	@$(WITH_MPI) "$(BIN)/python" -m pytest -q -m slow tests/jobscripts $(ARGS)

test-hosts: ## run jobs across two hosts made of network namespaces; needs root
	@scripts/install test
	@scripts/apt-install iproute2
	@$(WITH_MPI) "$(BIN)/python" -m pytest -q -m slow tests/hosts $(ARGS)

test-dolfinx: ## run the DOLFINx module and its examples, with the DOLFINx of conda-forge
	@scripts/test-dolfinx $(ARGS)

test-64: ## run the tests on Debian's PETSc with 64-bit indices
	@scripts/apt-install python3-petsc4py-64-real python3-slepc4py-64-real
	@$(MAKE) --no-print-directory test BUILDS=64-real

test-current: ## run the tests on conda-forge's PETSc with numpy 2, MPICH and a serial h5py
	@scripts/test-current $(ARGS)

test-pypi: ## run the tests on a PETSc built from PyPI's sources
	@$(MAKE) --no-print-directory test STACK=pypi VENV=$(VENV)-pypi

clean: ## delete what was built, but not the environments
	rm -rf build dist *.egg-info parkrylov/_backends/compiled/_kernel.*.so
