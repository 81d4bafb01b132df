"""One source for two engines: arrays, loops and pytrees that serve NumPy and XLA alike."""
