"""The infinite Arnoldi method as published: one run, full orthogonalisation, no restart.

The coefficients of u(t, ε) in a polynomial basis solve c' = L c, and p steps of Arnoldi's method
give c(t) ≈ ‖u0‖ Q_p exp(t H_p) e_1.

Source: Koskela, Jarlebring and Hochstenbach, Krylov approximation of ODEs with polynomial
parameterization, algorithm 1 and sections 4 and 5.1.
"""
