"""The methods: restarts in time, the single run of the paper, and shift and invert."""
