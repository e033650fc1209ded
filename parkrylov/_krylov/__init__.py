"""Krylov bases: the Arnoldi process and the Newton basis."""
