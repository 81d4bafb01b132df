"""Jumps and kinks, as the trace of a function shows them."""
