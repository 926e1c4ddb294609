#!/usr/bin/env bash
# Builds an sdist, and from it a manylinux wheel, in dist/. Then tries the wheel without a compiler.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

python -m build --outdir "$scratch/built" . >"$scratch/log" 2>&1 || { cat "$scratch/log" && exit 1; }
auditwheel repair --wheel-dir "$scratch/dist" "$scratch"/built/*.whl

python -m venv "$scratch/venv"
(
    cd "$scratch"
    unset PYTHONPATH
    PATH=$scratch/venv/bin
    pip install --quiet --disable-pip-version-check --only-binary :all: "$(echo dist/*.whl)[fast]"
    ncmad keygen key
    ncmad run --channel lc2-04 --size 4MB --key key
)
mkdir -p dist
cp --verbose "$scratch"/built/*.tar.gz "$scratch"/dist/*.whl dist
