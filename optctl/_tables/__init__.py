"""Tabulated data as smooth functions."""
