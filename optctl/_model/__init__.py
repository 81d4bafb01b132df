"""A problem as phases and links, in flat arrays on unit time."""
