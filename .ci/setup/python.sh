#!/usr/bin/env bash
# Installs Python's safetensors and NumPy into the tools folder, for the test that they open checkpoints.
set -euo pipefail
environment="${LOWBIT_TOOLS:-$HOME/.cache/lowbit-tools}/python"

"$environment/bin/python" -c 'import numpy, safetensors' 2>/dev/null && exit
if ! python3 -c 'import ensurepip' 2>/dev/null; then
  "$(dirname "$0")/../apt-install" python3-venv
fi
python3 -m venv --clear "$environment"
"$environment/bin/pip" install --quiet --only-binary :all: numpy safetensors
