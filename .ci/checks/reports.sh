#!/usr/bin/env bash
# Checks that the docs' figures match the recorded run, and the shell of the examples and the Action.
set -euo pipefail
cd "$(dirname "$0")/../.."

npm run --silent figures -- --check
npm run --silent claims:page -- --check
shellcheck examples/slurm/* .github/actions/gate/run.sh reports/test/single-node-slurm.sh
