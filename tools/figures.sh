#!/usr/bin/env bash
# Runs the commands in docs/comparisons.md, and replaces the figures that it shows.
set -euo pipefail
docs=$(cd "$(dirname "$0")/../docs" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

sed -n '/^```sh$/,/^```$/{/^```/!p}' "$docs/comparisons.md" | bash -e
mkdir -p "$docs/figures"
grep -o 'figures/[a-z-]*\.png' "$docs/comparisons.md" | xargs cp -t "$docs/figures"
