"""Tabulated data as functions."""
