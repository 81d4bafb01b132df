"""Gradient projection with influence functions (Kelley; Bryson and Denham; Fitzgerald)."""
