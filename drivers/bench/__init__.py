"""Time parkrylov against its rivals. docs/performance.md holds the method and the results.

`plan` says what is run, as MPI jobs that `jobs` starts one after another. `report` makes tables
of their results. None of these three starts MPI in its own process.
"""
