#!/usr/bin/env bash
# Start a Dask scheduler and one-thread workers on this machine, on loopback, until Ctrl-C.
#
#   cluster/local.sh SCHEDULER_FILE [WORKERS] [MEMORY_EACH]
#   tilehdr merge ... --scheduler SCHEDULER_FILE
#
# Whoever can reach a scheduler can run code as you: on loopback, that is every user of this machine.
set -euo pipefail

file=${1:?Usage: local.sh SCHEDULER_FILE [WORKERS] [MEMORY_EACH]}
workers=${2:-2}
memory=${3:-2GB}
if [ -e "$file" ]; then
    echo "$file exists. Stop the scheduler that wrote it, or delete it." >&2
    exit 2
fi

loopback=(--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --scheduler-file "$file")
dask scheduler "${loopback[@]}" --port 0 &
scheduler=$!
dask worker "${loopback[@]}" --no-dashboard --nworkers "$workers" --nthreads 1 --memory-limit "$memory" &
pool=$!

trap 'kill $pool 2>/dev/null; wait $pool; kill $scheduler 2>/dev/null; wait' EXIT
trap 'exit 0' INT TERM
set +e
# The workers end if they cannot start, and also when their scheduler does.
wait $pool
