"""Random disturbances, linearised about the path and reduced to an ordinary problem
(Fitzgerald).
"""
