"""The times at which a model jumps, bends or pulses."""
