"""Measurements beside peers. Run each alone, as `python -m benchmarks.speed`."""
