"""Other ways to the same answers. `tuning` finds their best settings, and `timing` times them."""
