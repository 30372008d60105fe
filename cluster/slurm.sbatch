#!/usr/bin/env bash
#SBATCH --job-name=musik
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --no-kill
#
# Runs one sweep on a Ray cluster that lasts as long as the job, and exits with the sweep's status.
#
#   sbatch [Slurm option...] cluster/slurm.sbatch SPEC.toml --out DIR [musik sweep option...]
#
#   MUSIK_ROOT           the checkout, at one path on all nodes (default: where sbatch was run)
#   MUSIK_BIN            folder with python, ray and musik (default: .venv/bin, else PATH)
#   MUSIK_HEAD_IP        the first node's address (default: the one that faces the other nodes)
#   MUSIK_START_SECONDS  how long the nodes may take to start (default 300)
set -euo pipefail

fail() {
  echo "slurm.sbatch: $2" >&2
  exit "$1"
}

[[ -n ${SLURM_JOB_ID:-} ]] || fail 2 "submit this script with sbatch"
(($#)) || fail 2 "give the sweep's arguments, such as SPEC.toml --out DIR"
# Slurm runs a copy of this script, so its own path does not lead to the checkout.
root=${MUSIK_ROOT:-$SLURM_SUBMIT_DIR}
[[ -x $root/cluster/slurm-node.sh ]] ||
  fail 2 "$root is not the MusIK checkout; submit from there, or set MUSIK_ROOT"
export MUSIK_BIN=${MUSIK_BIN:-$root/.venv/bin}
PATH=$MUSIK_BIN:$PATH
command -v musik >/dev/null || fail 2 "MusIK is not installed here; install it, or set MUSIK_BIN"

peer=127.0.0.1
if ((SLURM_JOB_NUM_NODES > 1)); then
  peer=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | grep -vxF "$SLURMD_NODENAME" | tail -n 1)
  if [[ $(scontrol show node "$peer") =~ NodeAddr=([^[:space:]]+) ]]; then
    peer=${BASH_REMATCH[1]}
  fi
fi
# A free port, since other jobs may run Ray on this node too.
address=$(
  python - "$peer" "${MUSIK_HEAD_IP:-}" <<'PYTHON'
import socket
import sys

peer, host = sys.argv[1:]
with socket.socket(type=socket.SOCK_DGRAM) as route, socket.socket() as server:
    if not host:
        route.connect((peer, 9))  # Picks an interface, and sends nothing.
        host = route.getsockname()[0]
    server.bind((host, 0))
    print(f"{host}:{server.getsockname()[1]}")
PYTHON
) || fail 1 "cannot find this node's address; set MUSIK_HEAD_IP"

# The job's own token. It travels in the step's environment, never in a file or an argument.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token

step="" sweep=""
# shellcheck disable=SC2317,SC2329  # Called by the trap.
stop() {
  trap '' INT TERM
  if [[ -n $sweep ]] && kill -TERM "$sweep" 2>/dev/null; then
    wait "$sweep" || true
  fi
  [[ -n $step ]] || return 0
  exec {to_nodes}>&-
  for _ in {1..150}; do
    kill -0 "$step" 2>/dev/null || return 0
    sleep 0.2
  done
  kill -TERM "$step" 2>/dev/null || true
}
trap stop EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

# One task a node. Each writes a line when it is ready, and stops its Ray when its input ends.
coproc NODES {
  # Some releases read these as --exact, and the step would get less than the node's allotment.
  unset SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK SLURM_TRES_PER_TASK
  exec srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 \
    --whole --cpu-bind=none --export=ALL --input=all --no-kill --kill-on-bad-exit=0 --wait=0 \
    "$root/cluster/slurm-node.sh" "$SLURMD_NODENAME" "$address"
}
from_nodes=${NODES[0]} to_nodes=${NODES[1]} step=$!

patience=${MUSIK_START_SECONDS:-300} ready=0
while ((ready < SLURM_JOB_NUM_NODES)); do
  read -r -u "$from_nodes" -t "$((patience > SECONDS ? patience - SECONDS : 1))" line ||
    fail 1 "only $ready of $SLURM_JOB_NUM_NODES nodes started (limit: $patience s)"
  case $line in
    *"musik-node ready"*) ready=$((ready + 1)) ;;
    *"musik-node failed"*) fail 1 "Ray did not start on ${line##* }" ;;
  esac
  echo "$line"
done

# In the background, because bash holds its traps until a foreground command ends.
musik sweep --address "$address" "$@" &
sweep=$!
status=0
wait "$sweep" || status=$?
sweep=""
exit "$status"
