#!/usr/bin/env bash
# Fails on a TypeScript file or export that nothing uses.
set -euo pipefail
cd "$(dirname "$0")/../.."

npx knip --no-progress --no-config-hints
