"""Programs that assemble a problem in parallel, solve it with parkrylov and show the result."""
