"""The equation as a checked, distributed object: its terms, its range and its tolerance."""
