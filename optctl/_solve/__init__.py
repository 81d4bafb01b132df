"""From a problem to a solution: the guess, the compiled run, refinement and batches."""
