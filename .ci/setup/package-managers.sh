#!/usr/bin/env bash
# Installs the package managers that a release is tested with into the tools folder.
set -euo pipefail
tools="${LOWBIT_TOOLS:-$HOME/.cache/lowbit-tools}"

# provide FOLDER PACKAGE VERSION: does nothing if the folder already holds that version.
provide() {
  local folder="$tools/$1"
  [[ -f "$folder/.installed" && "$(<"$folder/.installed")" == "$2@$3" ]] && return
  rm -rf "$folder"
  npm install --silent --ignore-scripts --no-save --prefix "$folder" "$2@$3"
  echo "$2@$3" >"$folder/.installed"
}

provide npm11 npm 11.21.3
provide npm12 npm 12.2.3
provide pnpm pnpm 12.31.0
provide bun bun 1.5.0
