"""Seeing each iterate of an eager solve: to show it, or to stop there."""
