"""Controls written with a few coefficients, and the searches over them (Jacob)."""
