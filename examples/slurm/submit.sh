#!/usr/bin/env bash
# Submits a sharded benchmark, and a job that joins the shards into OUT_DIR/report.html.
set -euo pipefail

if (($# < 2)); then
  echo "usage: $0 SHARDS OUT_DIR [arguments of lowbit bench]" >&2
  exit 2
fi
export SHARDS="$1" LOWBIT="${LOWBIT:-lowbit}" LOWBIT_OUT="$2"
shift 2
mkdir -p "$LOWBIT_OUT"

array=$(sbatch --parsable --array="1-$SHARDS" --output="$LOWBIT_OUT/shard-%a.log" \
  "$(dirname "$0")/bench.sbatch" "$LOWBIT_OUT" "$@")

# afterany: if a shard fails, the report is still written, and names it.
# shellcheck disable=SC2016 # The job's shell expands the variables.
sbatch --job-name=lowbit-report --dependency="afterany:${array%%;*}" --output="$LOWBIT_OUT/report.log" \
  --wrap='"$LOWBIT" report "$LOWBIT_OUT" --out "$LOWBIT_OUT/report.html"'
