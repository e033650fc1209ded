"""What it takes to run pytest under MPI, and MPI under pytest."""
