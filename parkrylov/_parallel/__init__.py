"""Collective errors, row layouts, and the bridge to PETSc objects."""
