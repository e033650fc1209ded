"""Evaluate, differentiate and take moments of a computed solution."""
