"""Searching on functions that are not written in JAX."""
