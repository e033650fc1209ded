"""The Krylov method: the infinite Arnoldi method, restarted in time. `run.py` has the time loop.

Inside this package, time is τ = t / time_unit, which starts at 0 and rises.
"""
