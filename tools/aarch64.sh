#!/usr/bin/env bash
# Cross-compiles every module for 64-bit ARM, and runs the kernels' tests on an emulator.
# Needs Debian, and `apt install gcc-aarch64-linux-gnu qemu-user`. Arguments replace the tests.
set -euo pipefail
cd "$(dirname "$0")/.."
for program in aarch64-linux-gnu-gcc qemu-aarch64 apt-get; do
    command -v $program >/dev/null ||
        { echo "no $program; on Debian: apt install gcc-aarch64-linux-gnu qemu-user" >&2 && exit 1; }
done
work=$PWD/build/aarch64
root=$work/root
arm_python() { qemu-aarch64 -L "$root" "$root/usr/bin/python3" "$@"; }

# The distribution's Python for ARM is unpacked here. Nothing is installed, so this needs no root.
if [[ ! -e $work/unpacked ]]; then
    mkdir -p "$work"/apt/{lists,archives}/partial
    : >"$work/apt/status"
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
        -o "APT::Sandbox::User=$(id -un)" -o "Dir::State=$work/apt" -o "Dir::Cache=$work/apt"
        -o "Dir::State::status=$work/apt/status")
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends python3 libpython3-dev libstdc++6
    for package in "$work"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
    [[ -e $root/lib ]] || ln -s usr/lib "$root/lib"
    touch "$work/unpacked"
fi
version=$(arm_python -c 'import sysconfig; print(sysconfig.get_python_version())')

if [[ ! $work/site.txt -nt pyproject.toml ]]; then
    platforms=(--platform=manylinux2014_aarch64 --platform=manylinux_2_{17..34}_aarch64)
    python -c 'import sys, tomllib; project = tomllib.load(sys.stdin.buffer)["project"]
print(*project["dependencies"], "galois", "hypothesis", "pytest", "pytest-asyncio", sep="\n")' \
        <pyproject.toml >"$work/wanted.txt"
    rm -rf "$work/site"
    pip install --quiet --disable-pip-version-check --target "$work/site" --only-binary :all: \
        --python-version "$version" "${platforms[@]}" --requirement "$work/wanted.txt"
    mv "$work/wanted.txt" "$work/site.txt"
fi

# Debian's Python.h finds the pyconfig.h of the compiler's processor under usr/include.
CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" SETUPTOOLS_EXT_SUFFIX=.so \
    CFLAGS="-fwrapv -DNDEBUG -I$root/usr/include/python$version -idirafter $root/usr/include" \
    python setup.py --quiet build --build-lib "$work/lib" --build-temp "$work/objects"

# Each test of a kernel has the kernel's name as a parameter.
(($#)) || set -- tests/processor tests/coding/test_{rows,extension}.py tests/radio/test_{viterbi,waveform}.py \
    tests/protocol/wire/test_{seal,ciphers}.py -k "neon or portable or test_choice or test_ciphers"
PYTHONPATH=$work/lib:$work/site arm_python -P -m pytest -rs -p no:cacheprovider "$@"
