"""The compiled back end. Its numbering, its float32 and its fused steps are its own affair."""
