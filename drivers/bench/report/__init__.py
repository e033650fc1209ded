"""Markdown tables from the results of the benchmark's parts."""
