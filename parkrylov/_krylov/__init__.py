"""The Arnoldi process, small exponentials and error measures."""
