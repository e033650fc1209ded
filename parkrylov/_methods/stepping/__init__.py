"""The Krylov method: infinite Arnoldi, restarted in time.

Inside this package, time is the clock t / time_unit, which starts at 0 and rises.
"""
