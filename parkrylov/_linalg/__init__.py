"""Linear algebra on distributed matrices: solvers, norms and bounds on growth."""
