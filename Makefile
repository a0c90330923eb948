PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := $(shell find src -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi' -o -name '*.h')
STUBBED := $(subst /,.,$(patsubst src/%.pyi,%,$(shell find src -name '*.pyi')))
# Runs the command that follows it, and shows its output only if it fails.
QUIETLY := sh -c 'output=$$("$$@" 2>&1) || { printf "%s\n" "$$output" >&2; exit 1; }' -
PIP := $(QUIETLY) $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Installs one of pyproject.toml's dependency groups.
GROUP := $(PIP) --group
GET_VALKEY := tests/support/get-valkey $(VENV)
PARALLEL := --numprocesses 4 --dist loadfile --no-loadscope-reorder
PARALLEL_PYTEST := $(BIN)/pytest $(PARALLEL)
# A second environment, on free-threaded CPython. Its modules are built in place beside the first's.
FREE_VENV := $(VENV)/free-threaded
# conda-forge's own flags compile everything twice, for link-time optimization. These are quick for
# a dependency that has no wheel, and setup.py raises the level for hotset's modules.
FREE_MAKE := CFLAGS="-O0 -DNDEBUG -fwrapv" $(MAKE) --no-print-directory VENV=$(FREE_VENV) \
	PYTHON=$(BIN)/python3.14t

.PHONY: run cluster soak test test-slow test-all test-cache lint bench docs sanitize fuzz
.PHONY: build bytecode clean test-free-threaded bench-free-threaded
.NOTPARALLEL:

# Flags go in ARGS: make run ARGS="--max-bytes 1GiB"
run: build
	@exec $(BIN)/hotset serve $(ARGS)

# An etcd and three nodes on loopback. ARGS go to each node.
cluster: build
	@exec deploy/local-cluster $(BIN)/hotset $(ARGS)

# A few minutes' worth: all but the tests that compile, install or run long.
test: $(VENV)/.test bytecode
	$(PARALLEL_PYTEST) -m "not (slow or soak)" $(ARGS)

# Only those that make test leaves out. Some need pip's index.
test-slow: $(VENV)/.test bytecode
	$(PARALLEL_PYTEST) -m "slow and not soak" $(ARGS)

test-all: test test-slow

# Its partitions need root, for network namespaces.
soak: $(VENV)/.test build
	$(BIN)/pytest -m soak $(ARGS)

# Cache and @cached, which need no Linux.
test-cache: $(VENV)/.test build
	$(BIN)/pytest tests/caches -m "not (linux or soak)" -k "not (SharedCache or remote)" $(ARGS)

# The library, on CPython 3.14 without the GIL.
test-free-threaded: $(BIN)/python3.14t
	@$(FREE_MAKE) $(FREE_VENV)/.test-free-threaded bytecode
	$(FREE_VENV)/bin/pytest $(PARALLEL) tests/caches tests/frameworks \
		-m "not (ordinary_build or slow or soak)" $(ARGS)

lint: $(VENV)/.test build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@PATH="$(BIN):$$PATH" cython-lint $(filter-out %.h,$(NATIVE))
	$(BIN)/mypy
	@$(BIN)/python -m mypy.stubtest --ignore-missing-stub $(STUBBED)
	$(BIN)/lint-imports --no-cache

# Only two_threads, in the library's suite, needs free-threaded Python.
NEEDS_FREE_VENV := $(filter library two_threads --traces,$(or $(ARGS),library))
bench: $(VENV)/.bench build $(if $(NEEDS_FREE_VENV),bench-free-threaded)
	$(BIN)/python -m benchmarks $(ARGS)

bench-free-threaded: $(BIN)/python3.14t
	@$(FREE_MAKE) $(FREE_VENV)/.bench-free-threaded build

docs: build
	$(BIN)/python docs/generate.py

# CPython keeps memory until it exits, so leak reports would be about CPython. Without libstdc++,
# ASan aborts at matplotlib's first C++ exception.
sanitize: $(VENV)/.test
	HOTSET_BUILD=sanitize $(BIN)/python setup.py --quiet build --build-base build/sanitize \
		--build-lib build/sanitize/lib
	PYTHONPATH=$(CURDIR)/build/sanitize/lib PYTHONMALLOC=malloc \
		LD_PRELOAD=$$($(CC) -print-file-name=libasan.so):libstdc++.so.6 \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 UBSAN_OPTIONS=print_stacktrace=1 \
		$(BIN)/pytest --numprocesses 2 -m "not (builds or soak)" --ignore tests/packaging $(ARGS)

# Needs clang and its runtime libraries. ARGS choose targets: ARGS="resp globs --seconds 60"
fuzz: $(VENV)/.fuzz
	CC=clang LDSHARED="clang -shared" HOTSET_BUILD=fuzz $(BIN)/python setup.py --quiet build \
		--build-base build/fuzz --build-lib build/fuzz/lib
	@$(BIN)/python -m tests.fuzz $(ARGS)

build: $(VENV)/.built

# Otherwise each of the tests' hundreds of servers may compile the Python modules anew.
bytecode: build
	@$(BIN)/python -m compileall -q src

clean:
	rm -rf build dist $(VENV) src/*.egg-info
	find src -name '*.so' -delete

# Each step below prints one line. Its commands are quiet unless they fail.
$(BIN)/pip:
	@echo "Creating a virtual environment in $(VENV)"
	@$(PYTHON) -m venv $(VENV)

$(BIN)/python3.14t: | $(BIN)/pip
	@echo "Installing free-threaded Python"
	@tests/support/get-free-threaded-python $(VENV)

$(VENV)/.tools: pyproject.toml | $(BIN)/pip
	@echo "Installing the dependencies"
	@$(PIP) 'pip>=25.1'
	@$(GROUP) build
	@HOTSET_BUILD=nothing $(PIP) --no-build-isolation --editable .
	@touch $@

$(VENV)/.built: $(VENV)/.tools setup.py $(NATIVE)
	@echo "Building the native modules. The first time takes a minute or two."
	@$(BIN)/python setup.py --quiet build_ext --inplace
	@touch $@

$(VENV)/.test: $(VENV)/.tools
	@echo "Installing the test tools, Valkey and Node's clients"
	@$(GROUP) test
	@$(GET_VALKEY) || echo "Valkey is not available here, so its tests will be skipped."
	@npm install --silent --prefix $(VENV) ioredis redis || echo "Node's clients will be skipped."
	@touch $@

$(VENV)/.bench: $(VENV)/.tools
	@echo "Installing the benchmarks' peers"
	@$(GROUP) bench
	@$(GET_VALKEY)
	@touch $@

$(VENV)/.test-free-threaded: $(VENV)/.tools
	@echo "Installing the test tools and Valkey"
	@$(GROUP) test-free-threaded
	@$(GET_VALKEY) || echo "Valkey is not available here, so its tests will be skipped."
	@touch $@

$(VENV)/.bench-free-threaded: $(VENV)/.tools
	@echo "Installing the benchmarks' peers"
	@$(GROUP) bench-free-threaded
	@touch $@

$(VENV)/.fuzz: $(VENV)/.tools
	@echo "Installing the fuzzers"
	@$(GROUP) fuzz
	@touch $@
