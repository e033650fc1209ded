"""The `parkrylov` command: parse arguments, show progress, print."""
