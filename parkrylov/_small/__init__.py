"""Ranges, polynomial bases and small dense exponentials. They need numpy and scipy only."""
