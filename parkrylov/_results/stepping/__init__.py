"""What the Krylov method knows of its solution without any vector of the problem's size."""
