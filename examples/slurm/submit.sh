#!/usr/bin/env bash
# Submits a sharded benchmark, and a job that joins the shards into OUT_DIR/report.html.
# LOWBIT names an archive from `lowbit bundle`, so that the nodes need no Node, or else an executable.
set -euo pipefail

if (($# < 2)); then
  echo "usage: $0 SHARDS OUT_DIR [arguments of lowbit bench]" >&2
  exit 2
fi
export SHARDS="$1" LOWBIT="${LOWBIT:-lowbit}" LOWBIT_OUT="$2"
shift 2
mkdir -p "$LOWBIT_OUT"

if [[ "$LOWBIT" == *.tar.xz || "$LOWBIT" == *.txz ]]; then
  # Each archive has a folder of its own, so that no running job's files are replaced.
  digest=$(sha256sum <"$LOWBIT")
  unpacked="$(realpath "$LOWBIT_OUT")/bundle-${digest:0:12}"
  if [[ ! -d "$unpacked" ]]; then
    mkdir -p "$unpacked.partial"
    tar -xJf - --strip-components=1 -C "$unpacked.partial" <"$LOWBIT"
    mv -T "$unpacked.partial" "$unpacked"
  fi
  LOWBIT="$unpacked/lowbit"
  echo "The jobs run $LOWBIT" >&2
fi

array=$(sbatch --parsable --array="1-$SHARDS" --output="$LOWBIT_OUT/shard-%a.log" \
  "$(dirname "$0")/bench.sbatch" "$LOWBIT_OUT" "$@")

# afterany: if a shard fails, the report is still written, and names it.
# shellcheck disable=SC2016 # The job's shell expands the variables.
sbatch --job-name=lowbit-report --dependency="afterany:${array%%;*}" --output="$LOWBIT_OUT/report.log" \
  --wrap='"$LOWBIT" report "$LOWBIT_OUT" --out "$LOWBIT_OUT/report.html"'
