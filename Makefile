PYTHON ?= python3
# Add sbml, as in EXTRAS=dev,sbml, to test SBML files too. Its licence keeps it out of dev.
EXTRAS ?= dev
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable
# Where Python may not write bytecode, parsing these would add two seconds to every start.
PRELOADED := google numba numpy onnx onnxruntime rich scipy typer zmq
# Only the standard library differs between systems, and leaving out the rest saves a minute.
OTHER_SYSTEM := $(BIN)/mypy --no-site-packages --no-warn-unused-ignores --cache-dir /dev/null --platform
SYSTEMS := stuart-landau fitzhugh-nagumo hodgkin-huxley fhn-ring

# The install compiles nothing, so without bytecode every process would parse its libraries anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test compiled lint pytest models constraints

demo: .venv/with-train  ## The paper's experiment, and then two neurons learned and locked from voltage alone
	$(BIN)/phasesync demo --train

test: .venv/with-$(EXTRAS)  ## Every check
	$(MAKE) --jobs 2 lint compiled
	$(MAKE) pytest

compiled: .venv/with-$(EXTRAS)  ## Fill Numba's cache, which several tests would otherwise do at once
	$(BIN)/python -c "import phasesync; phasesync.Controller('stuart-landau', ['x1', 'x2'], 0.01)"

lint: .venv/with-$(EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(OTHER_SYSTEM) win32
	$(OTHER_SYSTEM) darwin
	$(BIN)/lint-imports

pytest: .venv/with-$(EXTRAS)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile \
	    --no-loadscope-reorder

models: .venv/with-train  ## Rebuild exported_models/
	set -e; for system in $(SYSTEMS); do \
	    $(BIN)/phasesync generate $$system -o build/$$system.npz --overwrite; \
	    $(BIN)/phasesync train build/$$system.npz -o exported_models/$$system --overwrite; \
	done

constraints:  ## Pin what is installed, once the tests pass with it
	$(BIN)/pip list --format freeze --exclude phasesync --exclude pip | sed 's/+cpu$$//' > constraints.txt

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[$*]"
	$(BIN)/python -m compileall -q -j 0 -x /tests/ $(PRELOADED:%=.venv/lib/*/site-packages/%)
	touch $@
