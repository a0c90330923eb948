PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := $(shell find src -name '*.pyx' -o -name '*.pxd' -o -name '*.h')
STUBBED := $(subst /,.,$(patsubst src/%.pyi,%,$(shell find src -name '*.pyi')))
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Installs one of pyproject.toml's dependency groups.
GROUP := $(PIP) --group
GET_VALKEY := tests/support/get-valkey $(VENV)

.PHONY: run cluster soak test test-cache lint bench docs sanitize fuzz build clean

# Flags go in ARGS: make run ARGS="--max-bytes 1GiB"
run: build
	@exec $(BIN)/hotset serve $(ARGS)

# An etcd and three nodes on loopback. ARGS go to each node.
cluster: build
	@exec deploy/local-cluster $(BIN)/hotset $(ARGS)

test: $(VENV)/.test build
	@$(BIN)/python -m compileall -q src # or each of hundreds of servers may compile it anew
	$(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

# Its partitions need root, for network namespaces.
soak: $(VENV)/.test build
	$(BIN)/pytest -m soak $(ARGS)

test-cache: $(VENV)/.test build
	$(BIN)/pytest tests/caches --ignore tests/caches/test_shared.py -k "not (SharedCache or remote)" $(ARGS)

lint: $(VENV)/.test build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@PATH="$(BIN):$$PATH" cython-lint $(filter-out %.h,$(NATIVE))
	$(BIN)/mypy
	@$(BIN)/python -m mypy.stubtest --ignore-missing-stub $(STUBBED)
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.bench build
	$(BIN)/python -m benchmarks $(ARGS)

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
		$(BIN)/pytest --numprocesses 2 -m "not (builds or soak)" $(ARGS)

# Needs clang and its runtime libraries. ARGS choose targets: ARGS="resp globs --seconds 60"
fuzz: $(VENV)/.fuzz
	CC=clang LDSHARED="clang -shared" HOTSET_BUILD=fuzz $(BIN)/python setup.py --quiet build \
		--build-base build/fuzz --build-lib build/fuzz/lib
	@$(BIN)/python -m tests.fuzz $(ARGS)

build: $(VENV)/.built

clean:
	rm -rf build dist $(VENV) src/*.egg-info
	find src -name '*.so' -delete

$(VENV)/.tools: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) 'pip>=25.1'
	$(GROUP) build
	HOTSET_BUILD=nothing $(PIP) --no-build-isolation --editable .
	@touch $@

$(VENV)/.built: $(VENV)/.tools setup.py $(NATIVE)
	@echo "Compiling. The first time takes a few minutes."
	$(BIN)/python setup.py --quiet build_ext --inplace
	@touch $@

$(VENV)/.test: $(VENV)/.tools
	$(GROUP) test
	$(GET_VALKEY) || echo "Valkey is not available here, so its tests will be skipped."
	npm install --silent --prefix $(VENV) ioredis redis || echo "Node's clients will be skipped."
	@touch $@

$(VENV)/.bench: $(VENV)/.tools
	$(GROUP) bench
	$(GET_VALKEY)
	@touch $@

$(VENV)/.fuzz: $(VENV)/.tools
	$(GROUP) fuzz
	@touch $@
