"""From a guess to a path on a mesh."""
