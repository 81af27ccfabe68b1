#!/usr/bin/env bash
# Checks the format of the CUDA backend's C++. Its slow tests compile all of it, with warnings as errors.
set -euo pipefail
cd "$(dirname "$0")/../.."
tools="${LOWBIT_TOOLS:-$HOME/.cache/lowbit-tools}"

git ls-files -z backends/cuda/{'*.cc','*.h','*.cu','*.cuh'} |
  xargs -0 "$tools/clang-format/clang_format/data/bin/clang-format" --dry-run --Werror
