# Each target but test-gpu sets up what it needs in $(VENV). Only Python 3.11 or later is required.
PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
ACCELERATORS_PYTHON ?= python3.12
VENV ?= .venv
BIN := $(VENV)/bin
ACCELERATORS_VENV := $(VENV)-accelerators
ACCELERATORS_EXTRA ?= accelerators

.PHONY: demo test test-slow test-devices test-verdicts test-newest test-newest-short lint docs example-pages
.PHONY: test-gpu test-gpu-small test-accelerators test-accelerators-short kernel-counts accelerators-venv
.PHONY: test-h100-short

demo: $(VENV)/installed-examples
	$(BIN)/python examples/salt_and_pepper.py
	$(BIN)/python examples/digits_softmax.py

# A file's tests stay in one worker, since they share compiled programs.
test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow and not devices"

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

# The sharded tests, and a few others again beside three idle devices.
test-devices: $(VENV)/installed-test
	JAX_NUM_CPU_DEVICES=4 $(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow" \
		tests/convergence/test_guarantees.py tests/serialization/test_released_files.py tests/api/test_multistart.py \
		tests/jax_compat/test_sharding.py tests/jax_compat/test_idle_devices.py \
		tests/sensitivity/test_sharded_derivatives.py

# The other targets ask XLA for a quicker code generator than users have.
test-verdicts: $(VENV)/installed-test
	XLA_FLAGS= $(BIN)/python -m pytest -n 2 --dist worksteal \
		tests/convergence/test_verdicts.py tests/api/test_minimize.py

# Every test on the newest JAX and optax, which need a newer Python than the oldest that we support.
test-newest:
	$(MAKE) test test-slow test-devices PYTHON=$(NEWEST_PYTHON) VENV=$(VENV)-newest

test-newest-short:
	PYTEST_ADDOPTS="tests/jax_compat/test_cache_key.py \
		tests/api/test_minimize.py" \
		$(MAKE) test PYTHON=$(NEWEST_PYTHON) VENV=$(VENV)-newest

# Runs on the GPU or TPU that $(PYTHON) finds, and installs nothing. ARGS=--help lists its options.
test-gpu:
	$(PYTHON) -m benchmarks.device $(ARGS)

# The same on the CPU, without the bench extra. The long limit lets a busy machine skip nothing.
test-gpu-small: accelerators-venv
	JAX_PLATFORMS=cpu $(ACCELERATORS_VENV)/bin/python -m benchmarks.device --small --seconds 1800 $(ARGS)

# Compiles for an H100 and a TPU v5e, and needs neither. Only one process can load libtpu, so each
# platform's tests form a group. The settings in tests/conftest.py are for a CPU, and are left out.
test-accelerators: accelerators-venv
	$(ACCELERATORS_VENV)/bin/python -m pytest -n 2 --dist loadgroup \
		--confcutdir tests/accelerators tests/accelerators $(ARGS)

test-accelerators-short:
	$(MAKE) test-accelerators ARGS="-m 'not slow'"

# The same without the TPU's compiler, libtpu, which not every package mirror serves.
test-h100-short:
	$(MAKE) test-accelerators ACCELERATORS_EXTRA=h100 ARGS="-m 'not slow' -k 'not tpu'"

# Rewrites the table of kernels in docs/benchmarks.md.
kernel-counts: accelerators-venv
	$(ACCELERATORS_VENV)/bin/python -m benchmarks.cross_compile.kernels --publish

accelerators-venv:
	$(MAKE) $(ACCELERATORS_VENV)/installed-$(ACCELERATORS_EXTRA) \
		PYTHON=$(ACCELERATORS_PYTHON) VENV=$(ACCELERATORS_VENV)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Run as a module, it finds tools/mathml.py.
docs: $(VENV)/installed-docs
	$(BIN)/python -m zensical build --strict --clean

example-pages: $(VENV)/installed-examples
	$(BIN)/python tools/example_pages.py

# uv installs in seconds what takes pip minutes.
$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/installed-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]"
	touch $@
