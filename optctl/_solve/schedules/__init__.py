"""The search for a schedule of levels: relax, round, and improve."""
