#!/usr/bin/env bash
# Installs Python's safetensors and NumPy into the tools folder, for the test that they open checkpoints.
set -euo pipefail
as_root=()
((EUID == 0)) || as_root=(sudo)
environment="${LOWBIT_TOOLS:-$HOME/.cache/lowbit-tools}/python"

"$environment/bin/python" -c 'import numpy, safetensors' 2>/dev/null && exit
if ! python3 -c 'import ensurepip' 2>/dev/null; then
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends python3-venv
fi
python3 -m venv --clear "$environment"
"$environment/bin/pip" install --quiet --only-binary :all: numpy safetensors
