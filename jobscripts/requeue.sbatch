#!/bin/bash
# A run too long for one job: it saves before the time limit, requeues itself and goes on.
# The arguments are those of `parkrylov solve`, where %a is the index in a job array:
#     sbatch requeue.sbatch A0.mtx A1.mtx --u0 u0.mtx --t 900 --eps 0:2 -o run.h5
#SBATCH --requeue
#SBATCH --open-mode=append

# Your site's directives. Add --account and --partition here.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00

# Your site's commands. Add any `module load` here: sbatch ignores directives after a command.
VENV=${VENV:-$HOME/parkrylov/.venv}
LAUNCH=${LAUNCH:-srun --mpi=pmix} # or mpirun
MARGIN=${MARGIN:-300}             # seconds kept back for starting up and saving
EVERY=${EVERY:-1800}              # seconds between checkpoints, in case a node fails
MOST_JOBS=${MOST_JOBS:-20}

# One task of an array has the id of the array, which names them all.
job=$SLURM_JOB_ID
[[ -z $SLURM_ARRAY_TASK_ID ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
end=$(SLURM_TIME_FORMAT=%s squeue --noheader --job "$job" --format %e)
limit=() # A job with no time limit has no end.
[[ $end =~ ^[0-9]+$ ]] && limit=(--wall-time $((end - $(date +%s) - MARGIN)))

# The first rank to exit with 75 must not get the others killed at once, which would hide the code.
export SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=60
# When a job is cancelled or preempted, Open MPI's mpirun would leave the ranks one second to save.
export OMPI_MCA_odls_base_sigkill_timeout=10
$LAUNCH "$VENV/bin/parkrylov" solve --resume "${limit[@]}" --checkpoint-every "$EVERY" \
    "${@//%a/${SLURM_ARRAY_TASK_ID-%a}}" &
# Launchers pass SIGUSR1 on, but answer SIGTERM with a kill. A cancelled job must not come back.
trap 'kill -USR1 $!' USR1
trap 'kill -USR1 $!; MOST_JOBS=0' TERM
while kill -0 $! 2>/dev/null; do wait $!; done
wait $!
status=$?

# 75 says: saved, but not finished.
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} + 1 < MOST_JOBS)); then
    scontrol requeue "$job"
fi
exit $status
