#!/usr/bin/env bash
# Installs two Python environments into the tools folder: safetensors and NumPy, for the test that they
# open checkpoints, with the linter; and PyTorch for the CPU with the libraries on it, for the peers
# and for the tests that transformers and PEFT open what lowbit saves.
set -euo pipefail
tools="${LOWBIT_TOOLS:-$HOME/.cache/lowbit-tools}"

make_environment() {
  if ! python3 -c 'import ensurepip' 2>/dev/null; then
    "$(dirname "$0")/../apt-install" python3-venv
  fi
  python3 -m venv "$1"
}

if ! "$tools/python/bin/python" -c 'import numpy, ruff, safetensors' 2>/dev/null; then
  make_environment "$tools/python"
  "$tools/python/bin/pip" install --quiet --only-binary :all: numpy ruff safetensors
fi

# PyPI's wheel brings several GB of CUDA libraries. conda-forge's build is a tenth of that.
"$tools/torch/bin/python" -c 'import bitsandbytes, numpy, peft, torch, torchao, transformers' 2>/dev/null && exit
rm -rf "$tools/torch"
if command -v micromamba >/dev/null; then
  micromamba create --quiet --yes --prefix "$tools/torch" --override-channels --channel conda-forge \
    python=3.12 pip numpy pytorch-cpu
else
  make_environment "$tools/torch"
  "$tools/torch/bin/pip" install --quiet --only-binary :all: numpy torch
fi
"$tools/torch/bin/python" -m pip install --quiet --only-binary :all: --no-deps bitsandbytes packaging torchao
"$tools/torch/bin/python" -m pip install --quiet --only-binary :all: peft transformers
