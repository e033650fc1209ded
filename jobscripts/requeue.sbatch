#!/bin/bash
# A run too long for one job: it saves before the time limit, requeues itself and goes on.
# The arguments are those of `parkrylov solve`:
#     sbatch requeue.sbatch A0.mtx A1.mtx --u0 u0.mtx --t 900 --eps 0:2 -o run.h5
#SBATCH --requeue
#SBATCH --open-mode=append

# Your site's settings. Add --account, --partition and any `module load` here.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
VENV=${VENV:-$HOME/parkrylov/.venv}
LAUNCH=${LAUNCH:-srun --mpi=pmix} # or mpirun
MARGIN=${MARGIN:-300}             # seconds kept back for starting up and saving
EVERY=${EVERY:-1800}              # seconds between checkpoints, in case a node fails
MOST_JOBS=${MOST_JOBS:-20}

end=$(SLURM_TIME_FORMAT=%s squeue --noheader --job "$SLURM_JOB_ID" --format %e)
$LAUNCH "$VENV/bin/parkrylov" solve --resume --wall-time $((end - $(date +%s) - MARGIN)) \
    --checkpoint-every "$EVERY" "$@"
status=$?

# 75 says: saved, but not finished.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} + 1 < MOST_JOBS)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
