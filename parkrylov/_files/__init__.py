"""Matrices in; solutions in and out."""
