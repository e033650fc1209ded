"""Check the problem, choose the method, return a solution."""
