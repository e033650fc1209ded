"""Forms in, and Functions out. Only `parkrylov.dolfinx` imports this."""
