#!/usr/bin/env bash
# Installs the Slurm that the job-array example is tested on.
set -euo pipefail
type slurmctld slurmd sbatch ip >/dev/null 2>&1 && exit
"$(dirname "$0")/../apt-install" slurmctld slurmd slurm-client iproute2
