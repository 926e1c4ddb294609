# Each target first installs what it needs into .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PIP := .venv/bin/pip install --quiet --disable-pip-version-check
COMPILED := $(shell find ncmad -name "*.pyx" -o -name "*.px[di]" -o -name "*.h")
CORES = $(shell nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
RELEASES := 975077d f0e5e67
RELEASED := $(CURDIR)/.venv/releases
export PATH := $(BIN):$(PATH)

.PHONY: install demo test lint releases soak sanitize test-aarch64 wheel bench figures clean

# The libraries are installed while the kernels compile.
# Where PYTHONDONTWRITEBYTECODE is set, every daemon would otherwise compile the package anew.
install:
	@$(MAKE) --jobs 2 --no-print-directory .venv/.ready
	.venv/bin/python -m compileall -q ncmad

.venv/.ready: .venv/.installed .venv/.with-fast
	touch $@

.venv/bin/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml setup.py $(COMPILED) | .venv/bin/pip
	$(PIP) --no-deps --editable .
	touch $@

.venv/.with-fast: private OTHERWISE := || echo "ncmad is installed without its extra 'fast'"
.venv/.with-fast: | .venv/.with-required

# Installing '.[extra]' would compile the kernels again. pip would compile the libraries' own tests
# to bytecode, which are most of their files.
.venv/.with-%: pyproject.toml | .venv/bin/pip
	.venv/bin/python -c 'import sys, tomllib; project = tomllib.load(sys.stdin.buffer)["project"]; \
		groups = project["optional-dependencies"] | {"required": project["dependencies"]}; \
		print(*groups["$*"], sep="\n")' <pyproject.toml >$@.txt
	$(PIP) --no-compile --requirement $@.txt $(OTHERWISE)
	.venv/bin/python -m compileall -qq -j 0 -x /tests/ .venv/lib || true
	touch $@

demo: install
	mkdir -p demo
	.venv/bin/ncmad run --channel lc2-04 --size 32MB --record demo/run.jsonl
	.venv/bin/ncmad report demo/run.jsonl --out demo/report.html

# One worker more than cores, since tests of real processes spend much of their time waiting.
test: install .venv/.with-test
	.venv/bin/pytest --numprocesses $$(($(CORES) + 1)) --maxprocesses 8 --dist worksteal -ra

lint: install .venv/.with-lint
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

# The releases, built from the history: old peers for tests, and a baseline for benchmarks.
releases: $(addprefix $(RELEASED)/,$(RELEASES))

$(RELEASED)/%: | install
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && \
		git archive $* | tar -xC "$$scratch" && \
		$(PIP) --no-deps --target $@ "$$scratch"

soak bench: export NCMAD_RELEASES := $(RELEASED)

soak: install .venv/.with-test releases
	NCMAD_CHAOS_RUNS=1000 NCMAD_FUZZ_DATAGRAMS=1000000 NCMAD_SOAK_TRANSFERS=2000 \
		NCMAD_HISTORIES=10000 NCMAD_SCENARIOS=100 NCMAD_SYSTEMS=3000 \
		NCMAD_BOUND_RUNS=200 NCMAD_BOUND_CASES=100 NCMAD_COVERAGE=200 NCMAD_SHELL_SOURCES=16 \
		NCMAD_ACCESS=full NCMAD_ALL_CASES=1 \
		.venv/bin/pytest --numprocesses auto --dist worksteal

sanitize: install .venv/.with-test
	tools/sanitize.sh

test-aarch64: install .venv/.with-build
	tools/aarch64.sh

wheel: install .venv/.with-build
	tools/wheel.sh

bench: install .venv/.with-bench $(RELEASED)/$(lastword $(RELEASES))
	.venv/bin/python tools/bench $(PARTS)

figures: install
	tools/figures.sh

clean:
	rm -rf .venv build dist demo *.egg-info
	find ncmad -name "*.so" -delete
