#!/usr/bin/env bash
# Install Debian's Slurm and run a one-node cluster on this machine, until Ctrl-C, to try the other scripts on.
#
#   sudo cluster/start-slurm.sh FOLDER [PORT]
#   export SLURM_CONF=FOLDER/slurm.conf
#
# Its key, configuration, state and logs stay in FOLDER. It listens on PORT and the next, on loopback.
set -euo pipefail

folder=$(realpath -m "${1:?Usage: start-slurm.sh FOLDER [PORT]}")
port=${2:-6817}
node=$(hostname -s)

if [ "$(id -u)" != 0 ]; then
    echo "Slurm's node runs as root. Run this script with sudo." >&2
    exit 2
fi

# Slurm can listen either everywhere or on the address of the host's name.
address=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 { print $1 }') || true
if [[ $address != 127.* ]]; then
    echo "This host's name is not a loopback address, so Slurm would listen on the network. See /etc/hosts." >&2
    exit 3
fi

if ! type slurmctld slurmd sbatch munged >/dev/null 2>&1; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends slurmctld slurmd slurm-client munge
fi

mkdir -p "$folder"/{state,spool}
[ -e "$folder/munge.key" ] || mungekey --create --keyfile "$folder/munge.key"
cat >"$folder/slurm.conf" <<CONF
ClusterName=tilehdr
SlurmctldHost=$node($address)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$folder/munge.socket
SlurmUser=root
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
MailProg=/bin/true
ReturnToService=2
NodeName=$node NodeAddr=$address CPUs=$(nproc) RealMemory=$(awk '/MemTotal/ { print int($2 / 1100) }' /proc/meminfo)
PartitionName=main Nodes=ALL Default=YES State=UP
CONF
# No job here uses control groups. Left to choose, slurmd refuses to start without them, as in a container.
echo CgroupPlugin=cgroup/v1 >"$folder/cgroup.conf"
export SLURM_CONF=$folder/slurm.conf

trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
trap 'exit 0' INT TERM
# --force: munged would refuse a folder under /tmp, which others may write to.
munged --foreground --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" \
    --pid-file "$folder/munged.pid" --seed-file "$folder/munged.seed" 2>"$folder/munged.log" &
for _ in $(seq 50); do [ -S "$folder/munge.socket" ] || sleep 0.1; done
slurmctld -D 2>/dev/null &
slurmd -D 2>/dev/null &

for _ in $(seq 60); do
    if [ "$(sinfo --noheader --format %T 2>/dev/null)" = idle ]; then
        echo "Slurm is ready: export SLURM_CONF=$SLURM_CONF"
        wait
        break
    fi
    sleep 0.5
done
echo "Slurm is not running. Its logs are in $folder." >&2
exit 1
