#!/usr/bin/env bash
# Installs the Slurm that the job-array example is tested on.
set -euo pipefail
type slurmctld slurmd sbatch ip >/dev/null 2>&1 && exit
as_root=()
((EUID == 0)) || as_root=(sudo)
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -y -qq --no-install-recommends slurmctld slurmd slurm-client iproute2
