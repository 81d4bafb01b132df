"""The answer, in the names, units and sign of the problem."""
