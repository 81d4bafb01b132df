"""Numerical building blocks that know nothing of optimal control."""
