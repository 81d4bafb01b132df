"""What the factors at an answer say: its derivatives, its feedback gains, a fit's information."""
