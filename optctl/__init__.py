"""Differentiable optimal control in JAX."""

from optctl._jax import configure_process

configure_process()

# isort: split
from optctl import bases, examples
from optctl._analysis.neighbouring import conjugate_points, feedback
from optctl._analysis.sampling import monte_carlo
from optctl._analysis.simulation import simulate
from optctl._analysis.verification import verify
from optctl._blackbox.problem import BlackBox
from optctl._errors import ConvergenceWarning, ProblemError, SolveError, Status
from optctl._methods.indirect.methods import Quasilinearization, Shooting, SwitchingTimes
from optctl._methods.interior.method import InteriorPoint
from optctl._methods.parametric.direct import DirectSearch
from optctl._methods.parametric.optimiser import Optax
from optctl._methods.steepest.method import SteepestDescent
from optctl._minimize.gradient import Newton
from optctl._minimize.minimize import minimize
from optctl._problem.chance import (
    Chance,
    CorrelatedNoise,
    Deviation,
    Limit,
    MeanSquare,
    PathChance,
    Probability,
    Quantile,
    Random,
    RunningMeanSquare,
    WhiteNoise,
)
from optctl._problem.markers import At, Free, Integral, Path, Terminal, Until
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution, load
from optctl._solve.solve import solve
from optctl._studies.batch import solve_batch
from optctl._studies.horizon import RecedingHorizon
from optctl._studies.iterates import plot_iterates
from optctl._studies.multistart import multistart
from optctl._tables.table import Table

__version__ = "0.1.0"

__all__ = [
    "At",
    "BlackBox",
    "Chance",
    "ConvergenceWarning",
    "CorrelatedNoise",
    "Deviation",
    "DirectSearch",
    "Free",
    "Integral",
    "InteriorPoint",
    "Limit",
    "MeanSquare",
    "Newton",
    "Optax",
    "Path",
    "PathChance",
    "Probability",
    "Problem",
    "ProblemError",
    "Quantile",
    "Quasilinearization",
    "Random",
    "RecedingHorizon",
    "RunningMeanSquare",
    "Shooting",
    "Solution",
    "SolveError",
    "Status",
    "SteepestDescent",
    "SwitchingTimes",
    "Table",
    "Terminal",
    "Until",
    "WhiteNoise",
    "bases",
    "conjugate_points",
    "examples",
    "feedback",
    "load",
    "minimize",
    "monte_carlo",
    "multistart",
    "plot_iterates",
    "simulate",
    "solve",
    "solve_batch",
    "verify",
]
