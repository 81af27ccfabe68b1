#!/usr/bin/env bash
# Checks the packed package's manifest and types, and that docs/api is complete and up to date.
set -euo pipefail
cd "$(dirname "$0")/../.."
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

npm run --silent build:types
npx tsx scripts/api-reference.ts --check

npm pack --silent --ignore-scripts --pack-destination "$scratch"
npx publint run --strict "$scratch"/*.tgz
npx attw --profile esm-only --format table-flipped "$scratch"/*.tgz
