#!/usr/bin/env bash
# Installs the linter of these scripts.
set -euo pipefail
command -v shellcheck >/dev/null && exit
"$(dirname "$0")/../apt-install" shellcheck
