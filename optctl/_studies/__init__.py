"""Many solves, built on `solve`: batches, receding horizons and several starts."""
