#!/bin/bash
# One run. The arguments are those of `parkrylov solve`, where %a is the index in a job array:
#     sbatch run.sbatch A0.mtx A1.mtx --u0 u0.mtx --t 9 --eps 0:2 -o run.h5
# Two minutes before the time limit SLURM signals this script, and the ranks save what they have.
#SBATCH --signal=B:USR1@120

# Your site's directives. Add --account and --partition here.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=01:00:00

# Your site's commands. Add any `module load` here: sbatch ignores directives after a command.
VENV=${VENV:-$HOME/parkrylov/.venv}
LAUNCH=${LAUNCH:-srun --mpi=pmix} # or mpirun

# The first rank to exit with 75 must not get the others killed at once, which would hide the code.
export SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=60
# When a job is cancelled or preempted, Open MPI's mpirun would leave the ranks one second to save.
export OMPI_MCA_odls_base_sigkill_timeout=10
$LAUNCH "$VENV/bin/parkrylov" solve "${@//%a/${SLURM_ARRAY_TASK_ID-%a}}" &
# Launchers pass SIGUSR1 on, but answer SIGTERM with a kill.
trap 'kill -USR1 $!' USR1 TERM
while kill -0 $! 2>/dev/null; do wait $!; done
wait $!
