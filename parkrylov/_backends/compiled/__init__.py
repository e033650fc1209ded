"""The compiled back end. Its numbering and its fused steps are its own affair."""
