"""Features that turn a problem into a plainer one, and the answer back."""
