#!/usr/bin/env bash
# Installs the linter of these scripts.
set -euo pipefail
command -v shellcheck >/dev/null && exit
as_root=()
((EUID == 0)) || as_root=(sudo)
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -y -qq --no-install-recommends shellcheck
