"""The least value of a function of finitely many variables."""
