"""Parameter ranges and polynomial bases on them. Pure numpy."""
