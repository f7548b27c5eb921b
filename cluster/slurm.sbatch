#!/usr/bin/env bash
# Usage, from a checkout on a shared file system: sbatch cluster/slurm.sbatch DATA RUN [flags of tropdist train]
# The scheduler and the driver run on the first node, and a worker on each GPU. A requeued job resumes.
#SBATCH --job-name=tropdist
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@300
set -euo pipefail
data=${1:?Usage: slurm.sbatch DATA RUN [flags]} run=${2:?Usage: slurm.sbatch DATA RUN [flags]}
shift 2

device=${DEVICE:-cuda}                                  # or cpu
per_node=${WORKERS_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}  # for cuda, this must be the number of GPUs
reach=(${INTERFACE:+--interface "$INTERFACE"} ${LISTEN:+--host "$LISTEN"})  # such as INTERFACE=ib0

# Each attempt has its own certificates and scheduler file, where every node can read them and no other user can.
shared=$(mktemp -d "$SLURM_SUBMIT_DIR/.tropdist-$SLURM_JOB_ID-XXXX")
bash "${CLUSTER_FILES:-$SLURM_SUBMIT_DIR/cluster}/make-certs.sh" "$shared"
tls=(--tls-ca-file "$shared/ca.pem" --tls-cert "$shared/cert.pem" --tls-key "$shared/key.pem")
tls+=(--scheduler-file "$shared/scheduler.json")

# Tasks are placed beside their entries and should stay there, and freed memory is reused at the next step.
export DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING=False
export MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=8388608

if [ "$device" = cuda ]; then
    worker=(dask cuda worker --device-memory-limit 0.8)
else
    worker=(dask worker --nworkers "$per_node" --nthreads $((SLURM_CPUS_PER_TASK / per_node)))
fi
worker+=(--protocol tls --no-dashboard --dashboard-address 127.0.0.1:0 --death-timeout 120)

# The dashboard has no password, so it is on loopback: ssh -L 8787:localhost:8787 FIRST_NODE
dask scheduler --protocol tls --port 0 --dashboard-address "127.0.0.1:${DASHBOARD_PORT:-8787}" "${tls[@]}" "${reach[@]}" &
scheduler=$!
srun --ntasks-per-node=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" "${worker[@]}" "${tls[@]}" "${reach[@]}" &
workers=$!
trap 'kill $workers 2>/dev/null; wait $workers; kill $scheduler 2>/dev/null; wait; rm -rf "$shared"' EXIT

tropdist train "$data" --out "$run" --resume --device "$device" --workers $((SLURM_JOB_NUM_NODES * per_node)) "${tls[@]}" "$@" &
driver=$!

# Five minutes before the time limit: checkpoint, and queue again. Slurm itself requeues a preempted job.
out_of_time=
trap 'out_of_time=1; kill -TERM $driver' USR1
trap 'kill -TERM $driver' TERM
set +e
wait $driver
status=$?
while kill -0 $driver 2>/dev/null; do  # a trap ends `wait` early
    wait $driver
    status=$?
done
if [ -n "$out_of_time" ] && [ $status -ne 0 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
