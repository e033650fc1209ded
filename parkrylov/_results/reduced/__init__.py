"""The stiff method's result: the small model, and the estimate of its error."""
