#!/usr/bin/env bash
# Runs a command against a throw-away Slurm, and waits for the jobs that it submits.
# This Slurm trusts every caller, so it only ever runs in a network namespace of its own.
# usage, as root: single-node-slurm.sh COMMAND...
set -euo pipefail
if [[ "$1" != --inside ]]; then exec unshare --net bash "$0" --inside "$@"; fi
shift
state=$(mktemp -d)

ip link set lo up
# Name look-ups fail while 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo

mkdir -p "$state/controller" "$state/node"
export SLURM_CONF="$state/slurm.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmUser=root
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=node NodeAddr=127.0.0.1 CPUs=1
PartitionName=all Nodes=node Default=YES
CONF

slurmctld -D >"$state/slurmctld.log" 2>&1 &
controller=$!
slurmd -D -N node >"$state/slurmd.log" 2>&1 &
node=$!
trap 'kill "$controller" "$node" || true; wait; rm -rf "$state"' EXIT

await() {
  until "$@"; do
    if ((SECONDS > 240)) || ! kill -0 "$controller" || ! kill -0 "$node"; then
      tail -n 20 "$state"/*.log >&2
      exit 1
    fi
    sleep 0.5
  done
}
node_is_idle() { [[ "$(sinfo --noheader --format=%t)" == idle ]]; }
queue_is_empty() { [[ -z "$(squeue --noheader)" ]]; }

await node_is_idle
"$@"
await queue_is_empty
