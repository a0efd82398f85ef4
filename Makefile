PYTHON ?= python3
SHELL := bash
BIN := .venv/bin
SOURCES := pyproject.toml $(shell find client server -type f ! -name '*.pyc' ! -name '*.so')
NATIVE := $(shell find server tests -name '*.h' -o -name '*.c' -o -name '*.cpp' -o -name '*.cu')

.PHONY: demo test lint format stubs

demo: .venv/installed
	$(BIN)/ozgemm demo

test: .venv/installed .venv/group-test
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/installed .venv/group-test .venv/group-lint .venv/stubs/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	$(BIN)/buf lint proto
	mkdir -p build/stubs && $(call generate,build/stubs)
	for file in gemm_pb2.py gemm_pb2.pyi; do diff {build/stubs,client}/ozgemm/v1/$$file || exit; done

format: .venv/group-lint
	$(BIN)/ruff check --fix --exit-zero .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

stubs: .venv/stubs/ready
	$(call generate,client)

generate = .venv/stubs/bin/python -m grpc_tools.protoc -Iproto --python_out=$(1) --pyi_out=$(1) \
	proto/ozgemm/v1/gemm.proto

.venv/ready:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet 'pip>=25.1'
	touch $@

# A real install, so that the tests see what users get. The build directory makes it incremental.
.venv/installed: .venv/ready $(SOURCES)
	$(BIN)/pip install --quiet --config-settings=build-dir=build/native .
	touch $@

.venv/group-%: .venv/ready pyproject.toml
	$(BIN)/pip install --quiet --group $*
	touch $@

# Apart, because the generator pins an older protobuf than the tests should run with.
.venv/stubs/ready: .venv/ready pyproject.toml
	$(PYTHON) -m venv --clear .venv/stubs
	$(BIN)/pip --python .venv/stubs/bin/python install --quiet --group stubs
	touch $@
