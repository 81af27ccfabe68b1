#!/usr/bin/env bash
# Lints the Python of the PyTorch peers, and checks its format.
set -euo pipefail
cd "$(dirname "$0")/../.."
ruff="${LOWBIT_TOOLS:-$HOME/.cache/lowbit-tools}/python/bin/ruff"
options=(--no-cache --line-length 100 --target-version py39)

git ls-files -z '*.py' | xargs -0 "$ruff" check "${options[@]}" --select E4,E7,E9,F,B,BLE,I,UP
git ls-files -z '*.py' | xargs -0 "$ruff" format "${options[@]}" --check
