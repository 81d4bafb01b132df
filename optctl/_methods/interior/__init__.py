"""Radau collocation, solved by a primal-dual interior-point method."""
