#!/bin/bash
# Weak scaling: a wave that grows with the ranks, on 1, 2, 4, … up to the whole allocation.
# Writes weak-JOBID.csv and a picture of it.
#SBATCH --exclusive

# Your site's directives. Add --account and --partition here.
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=32
#SBATCH --time=02:00:00

# Your site's commands. Add any `module load` here: sbatch ignores directives after a command.
VENV=${VENV:-$HOME/parkrylov/.venv}
SRUN=${SRUN:-srun --mpi=pmix}
GRID=${GRID:-48} # each rank holds about GRID³ points
MESH=${MESH:-} # a Gmsh file, to take a mesh instead of the box
REFINE=${REFINE:-0} # cut each cell of the mesh in 8, so often, on one rank
LUMPED=${LUMPED:-} # any word gives the mesh a diagonal mass

set -e
model=(--grid "$GRID")
[[ -z $MESH ]] || model=(--mesh "$MESH" --refine "$REFINE" ${LUMPED:+--lumped})
driver=("$VENV/bin/python" -m drivers.bench.scaling)
csv=weak-$SLURM_JOB_ID.csv
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    nodes=$(((ranks - 1) / SLURM_NTASKS_PER_NODE + 1))
    $SRUN --nodes $nodes --ntasks $ranks "${driver[@]}" --mode weak "${model[@]}" --csv "$csv"
done
$SRUN --nodes 1 --ntasks 1 "${driver[@]}" --plot "$csv"
