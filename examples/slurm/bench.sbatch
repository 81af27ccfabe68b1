#!/usr/bin/env bash
# One shard of a benchmark suite for each task of a job array:
#
#   sbatch --array=1-8 bench.sbatch OUT_DIR [arguments of lowbit bench]
#
# OUT_DIR must be on a file system that all nodes share. LOWBIT names the executable, such as an
# unpacked bundle's, if it is not on PATH. A task that is requeued, or submitted again, resumes where
# it stopped; to run only some shards again, give their total: SHARDS=8 sbatch --array=3,5 ...
#
# --exclusive gives a task all of a node's cores, and --mem=0 all of its memory.
#
#SBATCH --job-name=lowbit-bench
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --requeue
#SBATCH --time=01:00:00
#SBATCH --signal=B:INT@30
set -euo pipefail

out="${1:?usage: sbatch --array=1-N bench.sbatch OUT_DIR [arguments of lowbit bench]}"
shift
shard="${SLURM_ARRAY_TASK_ID:?submit this as a job array, with --array=1-N}"

# exec lets the warning before the time limit reach lowbit, which then saves its finished rows.
exec "${LOWBIT:-lowbit}" bench "$@" \
  --shard "$shard/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}" --out "$out/shard-$shard"
