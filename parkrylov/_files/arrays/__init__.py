"""Matrices, vectors and tables in, from the formats of other programs.

`formats` finds the module that reads a file, which gives its `contents`. `read` deals those to the
ranks, and `whole` makes one array of them.
"""
