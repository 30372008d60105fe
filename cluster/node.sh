#!/usr/bin/env bash
# Runs one Ray node in the foreground. Ctrl-C or SIGTERM stops this node and no other.
# A worker whose Ray ends, as it does when the head has given it up for dead, joins again.
set -euo pipefail

usage() {
  cat <<'TEXT'
usage: cluster/node.sh head   HOST[:PORT] [ray start option...]
       cluster/node.sh worker HOST[:PORT] [ray start option...]

HOST is the head's IPv4 address or name, as the other hosts reach it. PORT defaults to 6379.
The node offers the cores and GPUs that it may use; --num-cpus=N and --num-gpus=N change that.

  MUSIK_BIN            folder with python, ray and musik (default: .venv/bin, else PATH)
  MUSIK_START_SECONDS  how long a worker waits for the head (default 300)
  RAY_AUTH_TOKEN_PATH  the token's file (default ~/.ray/auth_token); RAY_AUTH_TOKEN overrides it
TEXT
}

refuse() {
  echo "node.sh: $*" >&2
  exit 2
}

case ${1:-} in
  -h | --help) usage && exit 0 ;;
  head | worker) (($# >= 2)) || refuse "give the head's address: node.sh $1 HOST[:PORT]" ;;
  *) usage >&2 && exit 2 ;;
esac
[[ $2 =~ ^([[:alnum:]][[:alnum:]._-]*)(:([1-9][0-9]{0,4}))?$ ]] ||
  refuse "got '$2', but the address is HOST or HOST:PORT"
role=$1 host=${BASH_REMATCH[1]} port=${BASH_REMATCH[3]:-6379}
((port < 65536)) || refuse "port $port is above 65535"
shift 2

PATH=${MUSIK_BIN:-$(cd "$(dirname "$0")/.." && pwd)/.venv/bin}:$PATH
# Left to itself Ray counts every core of the host, whatever this process's affinity.
cpus=$(python -Pc 'from musik.backends.options import available_cpus; print(available_cpus())') ||
  refuse "MusIK is not installed here; install it, or set MUSIK_BIN"

export RAY_AUTH_MODE=token
export RAY_USAGE_STATS_ENABLED=0
export RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/ # Ray reports once even when disabled.
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0        # A sweep redoes a lost node's work.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
ulimit -Sn "$(ulimit -Hn)" 2>/dev/null || true

if [[ -n ${RAY_AUTH_TOKEN:-} ]]; then
  share="set RAY_AUTH_TOKEN there to the value that it has here"
else
  token=${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}
  share="ssh WORKER 'umask 077; mkdir -p .ray; cat > .ray/auth_token' < $(printf %q "$token")"
  if [[ ! -s $token ]]; then
    [[ $role == head ]] ||
      refuse "no token in $token; copy the head's with the command that 'node.sh head' printed"
    (
      umask 077
      mkdir -p "$(dirname "$token")"
      python -c 'import secrets; print(secrets.token_hex(32), end="")' >"$token"
    )
  fi
  export RAY_AUTH_TOKEN_PATH=$token
fi

listening() { timeout 3 bash -c ": <>/dev/tcp/$host/$port" 2>/dev/null; }

home="" ray="" log=$(mktemp)
stop() {
  trap '' HUP INT TERM
  if [[ -n $ray ]]; then
    kill -TERM "$ray" 2>/dev/null || true
    for _ in {1..100}; do
      kill -0 "$ray" 2>/dev/null || break
      sleep 0.2
    done
    kill -KILL -- "-$ray" 2>/dev/null || true
  fi
  rm -rf "$log" ${home:+"$home"}
}
trap stop EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM

if [[ $role == head ]]; then
  ! listening || refuse "$host:$port is in use; give another port"
  # Without this, Ray swaps a loopback address for the host's outside one.
  case $host in localhost | 127.0.0.1) export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 ;; esac
  # Only this file in HOME keeps the head from asking cloud metadata addresses where it is.
  # MusIK's workers go back to the real HOME.
  home=$(mktemp -d)
  echo '{}' >"$home/ray_bootstrap_config.yaml"
  PYTHONUSERBASE=$(python -c 'import site; print(site.getuserbase())')
  export PYTHONUSERBASE MUSIK_REAL_HOME=$HOME HOME=$home
  options=(--head --node-ip-address="$host" --port="$port" --include-dashboard=false)
  cat <<TEXT
Starting the head at $host:$port. Stop it with Ctrl-C; 'ray stop' would end every Ray on this host.
  Give each other host the token:  $share
  Then run on each other host:     cluster/node.sh worker $host:$port
  Sweep from any of the hosts:     musik sweep SPEC.toml --address $host:$port --out DIR
TEXT
else
  patience=${MUSIK_START_SECONDS:-300}
  listening || echo "Waiting up to $patience s for the head at $host:$port."
  until listening; do
    ((SECONDS < patience)) || refuse "no head answered at $host:$port"
    sleep 0.5
  done
  options=(--address="$host:$port")
fi

joined=false
while true; do
  set -m # Gives Ray a process group of its own, which is all that stop() ends.
  PYTHONUNBUFFERED=1 ray start --block --num-cpus="$cpus" "${options[@]}" "$@" \
    </dev/null > >(tee "$log") &
  ray=$!
  set +m
  status=0
  wait "$ray" || status=$?
  kill -KILL -- "-$ray" 2>/dev/null || true
  ray=""
  ! grep -q "Ray runtime started" "$log" || joined=true
  [[ $role == worker ]] && $joined || exit "$status"
  echo "This node has dropped out. It joins again as soon as $host:$port answers." >&2
  sleep 1
  until listening; do sleep 1; done
done
