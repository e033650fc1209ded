#!/bin/bash
# One run. The arguments are those of `parkrylov solve`:
#     sbatch run.sbatch A0.mtx A1.mtx --u0 u0.mtx --t 9 --eps 0:2 -o run.h5
# Two minutes before the time limit SLURM signals the launcher, and the ranks save what they have.
#SBATCH --signal=B:USR1@120

# Your site's settings. Add --account, --partition and any `module load` here.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=01:00:00
VENV=${VENV:-$HOME/parkrylov/.venv}
LAUNCH=${LAUNCH:-srun --mpi=pmix} # or mpirun

exec $LAUNCH "$VENV/bin/parkrylov" solve "$@"
