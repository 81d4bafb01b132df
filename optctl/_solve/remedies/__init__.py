"""What a solve tries when an answer is not yet good enough."""
