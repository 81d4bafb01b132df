"""Differentiable optimal control in JAX."""

from optctl import _config  # noqa: F401  (it must run before JAX makes an array)

# isort: split
from optctl._errors import ConvergenceWarning, ProblemError, SolveError, Status
from optctl._methods.interior.method import InteriorPoint
from optctl._methods.steepest.method import SteepestDescent
from optctl._problem.markers import At, Free, Integral, Path, Terminal, Until
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution, load
from optctl._solve.simulation import simulate
from optctl._solve.solve import solve
