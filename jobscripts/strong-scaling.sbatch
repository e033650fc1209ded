#!/bin/bash
# Strong scaling: the same wave on 1, 2, 4, … ranks, up to the whole allocation.
# Writes strong-JOBID.csv and a picture of it.
#SBATCH --exclusive

# Your site's directives. Add --account and --partition here.
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=32
#SBATCH --time=02:00:00

# Your site's commands. Add any `module load` here: sbatch ignores directives after a command.
VENV=${VENV:-$HOME/parkrylov/.venv}
SRUN=${SRUN:-srun --mpi=pmix}
GRID=${GRID:-128} # points along each edge of the box
MESH=${MESH:-} # a Gmsh file, to take a mesh instead of the box
REFINE=${REFINE:-0} # cut each cell of the mesh in 8, so often
LUMPED=${LUMPED:-} # any word gives the mesh a diagonal mass

set -e
model=(--grid "$GRID")
[[ -z $MESH ]] || model=(--mesh "$MESH" --refine "$REFINE" ${LUMPED:+--lumped})
driver=("$VENV/bin/python" -m drivers.bench.scaling)
csv=strong-$SLURM_JOB_ID.csv
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    nodes=$(((ranks - 1) / SLURM_NTASKS_PER_NODE + 1))
    $SRUN --nodes $nodes --ntasks $ranks "${driver[@]}" --mode strong "${model[@]}" --csv "$csv"
done
$SRUN --nodes 1 --ntasks 1 "${driver[@]}" --plot "$csv"
