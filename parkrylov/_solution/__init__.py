"""The public solution: states, their derivatives and their moments, above the results."""
