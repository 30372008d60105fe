#!/usr/bin/env bash
# What slurm.sbatch runs on each node: a Ray node with the resources that Slurm granted.
# Usage: slurm-node.sh HEAD_NAME HOST:PORT
# It says on stdout whether the node started, and stops the node when stdin ends.
set -euo pipefail

role=worker
[[ $SLURMD_NODENAME != "$1" ]] || role="head"
cpus=$SLURM_CPUS_ON_NODE gpus=${SLURM_GPUS_ON_NODE:-0}
# Port 0 means any free one: other jobs may run Ray on this node too.
options=(
  --num-cpus="$cpus" --num-gpus="$gpus"
  --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0
)
# Ray's object store takes 30% of memory, and would reckon that from the whole node's.
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cpus))}
((megabytes == 0)) || options+=(--object-store-memory=$((megabytes * 3 / 10 << 20)))

node="" folder=""
# shellcheck disable=SC2317,SC2329  # Called by the trap.
stop() {
  trap '' INT TERM
  if [[ -n $node ]] && kill -TERM "$node" 2>/dev/null; then
    wait "$node" || true
  fi
  [[ -z $folder ]] || rm -rf "$folder"
}
trap stop EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

# Ray's sockets live here, and a socket's path may not pass 107 bytes: a job's TMPDIR is often long.
folder=$(mktemp -d "${RAY_TMPDIR:-/tmp}/musik-XXXXXX")
"$(dirname "$0")/node.sh" "$role" "$2" --temp-dir="$folder" "${options[@]}" >"$folder/node.log" &
node=$!

started=false
while kill -0 "$node" 2>/dev/null; do
  # Ray writes this file as the last step of starting.
  if ! $started && [[ -s $folder/ray_current_cluster ]]; then
    started=true
    echo "musik-node ready: $SLURMD_NODENAME, $role, $cpus CPUs, $gpus GPUs"
  fi
  # A status above 128 is the time-out; any other failure is the end of input.
  read -r -t 0.5 || (($? > 128)) || exit 0
done

cat "$folder/node.log" >&2
$started || echo "musik-node failed: $SLURMD_NODENAME"
exit 1
