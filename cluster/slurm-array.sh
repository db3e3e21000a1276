#!/usr/bin/env bash
# Submit a planned job to Slurm: one job array for each unfinished stage, each after the one before, then `finish`.
#
#   tilehdr merge FRAME... -o OUT --work-dir WORK --memory 2GB --plan-only
#   cluster/slurm-array.sh WORK [MOST_TASKS] [SBATCH_OPTION...]      for example: WORK 200 --mem 2G --time 30
#
# Prints the last job's number. After a failure, run it again: finished parts are not redone.
set -euo pipefail

work=${1:?Usage: slurm-array.sh WORK [MOST_TASKS] [SBATCH_OPTION...]}
shift
most=100
if [[ ${1:-} =~ ^[1-9][0-9]*$ ]]; then
    most=$1
    shift
fi
options=("$@")

# submit SBATCH_OPTION... -- COMMAND...: the command reaches the node as arguments, so no name is ever read as code.
submit() {
    local own=()
    while [ "$1" != -- ]; do own+=("$1") && shift; done
    sbatch --parsable "${own[@]}" "${options[@]}" /dev/stdin "${@:2}" <<'SCRIPT' | cut -d';' -f1
#!/bin/sh
exec "$@" $SLURM_ARRAY_TASK_ID
SCRIPT
}

stages=$(tilehdr status "$work" | tail -n +3)
previous=
while read -r stage parts done _; do
    [ "$done" = "$parts" ] && continue
    tasks=$((parts < most ? parts : most))
    previous=$(submit --job-name "tilehdr-$stage" --array "0-$((tasks - 1))" --kill-on-invalid-dep yes \
        ${previous:+--dependency "afterok:$previous"} -- tilehdr part --of "$tasks" "$work" "$stage")
done <<<"$stages"

# After any outcome, so that its log lists the missing parts if a task failed.
submit --job-name tilehdr-finish ${previous:+--dependency "afterany:$previous"} -- tilehdr finish "$work"
