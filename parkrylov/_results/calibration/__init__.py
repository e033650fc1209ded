"""Parameters from measured outputs: the best fit, its covariance, and samples of the posterior."""
