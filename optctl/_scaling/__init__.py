"""The origin and the size of every quantity."""
