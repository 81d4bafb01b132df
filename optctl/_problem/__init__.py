"""The statement of a problem, in the names and units of its author."""
