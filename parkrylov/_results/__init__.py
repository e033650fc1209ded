"""Outputs, errors and statistics from small arrays alone. Needs only numpy and scipy."""
