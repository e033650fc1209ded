"""Time parkrylov against its rivals. docs/performance.md holds the method and the results.

`cases` lists the models. `plan` prepares and times them, as MPI jobs that `jobs` starts one after
another, and `tables` shows the results. None of these four starts MPI in its own process. The jobs
are functions of `systems`, `references`, `ours`, `rivals` and `scaling`.
"""
