"""The user's functions, traced once and compared by what they compute."""
