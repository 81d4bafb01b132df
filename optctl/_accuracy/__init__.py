"""How far a path is from the optimum, whichever method made it."""
