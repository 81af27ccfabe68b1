#!/usr/bin/env bash
# Installs the bundlers that apps are built with in the tests into the tools folder.
# esbuild and the latest Vite are among the project's own tools.
set -euo pipefail
folder="${LOWBIT_TOOLS:-$HOME/.cache/lowbit-tools}/bundlers"
packages=(next@16.5.3 react@19.3.1 react-dom@19.3.1 vite@7.3.8 webpack@5.114.5)

[[ -f "$folder/.installed" && "$(<"$folder/.installed")" == "${packages[*]}" ]] && exit
rm -rf "$folder"
npm install --silent --ignore-scripts --no-save --prefix "$folder" "${packages[@]}"
echo "${packages[*]}" >"$folder/.installed"
