"""Differentiable optimal control in JAX."""

import importlib
from typing import TYPE_CHECKING

from optctl._jax import configure_process

configure_process()

__version__ = "0.1.0"

# Editors and type checkers read these. At run time a name is imported when it is first used.
if TYPE_CHECKING:
    from optctl import bases, examples
    from optctl._analysis.covariance import Covariance, covariance
    from optctl._analysis.integration import Simulation
    from optctl._analysis.neighbouring import Feedback, feedback
    from optctl._analysis.sampling import MonteCarlo, monte_carlo
    from optctl._analysis.second_variation import conjugate_points
    from optctl._analysis.simulation import simulate
    from optctl._analysis.verification import Verification, verify
    from optctl._blackbox.problem import BlackBox
    from optctl._errors import ConvergenceWarning, ProblemError, SolveError, Status
    from optctl._methods.indirect.methods import Quasilinearization, Shooting, SwitchingTimes
    from optctl._methods.interior.method import InteriorPoint
    from optctl._methods.parametric.direct import DirectSearch
    from optctl._methods.parametric.optimiser import Optax
    from optctl._methods.steepest.method import SteepestDescent
    from optctl._minimize.gradient import Newton
    from optctl._minimize.minimize import Minimum, minimize
    from optctl._plant.estimator import Belief, Estimator
    from optctl._plant.horizon import RecedingHorizon
    from optctl._plant.rest import SteadyState, steady_state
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
    from optctl._problem.delays import Delay
    from optctl._problem.ensemble import Ensemble
    from optctl._problem.markers import (
        At,
        Control,
        Discrete,
        Ends,
        Free,
        Integral,
        Levels,
        Path,
        Terminal,
        Until,
    )
    from optctl._problem.phases import MultiPhase
    from optctl._problem.problem import Problem
    from optctl._problem.samples import Samples
    from optctl._problem.stages import Phase
    from optctl._solution.phased import load
    from optctl._solution.solution import Solution
    from optctl._solve.solve import solve
    from optctl._studies.batch import solve_batch
    from optctl._studies.iterates import plot_iterates
    from optctl._studies.multistart import multistart
    from optctl._tables.table import Table

_EXPORTS = {
    "_analysis.covariance": "Covariance covariance",
    "_analysis.integration": "Simulation",
    "_analysis.neighbouring": "Feedback feedback",
    "_analysis.second_variation": "conjugate_points",
    "_analysis.sampling": "MonteCarlo monte_carlo",
    "_analysis.simulation": "simulate",
    "_analysis.verification": "Verification verify",
    "_blackbox.problem": "BlackBox",
    "_errors": "ConvergenceWarning ProblemError SolveError Status",
    "_methods.indirect.methods": "Quasilinearization Shooting SwitchingTimes",
    "_methods.interior.method": "InteriorPoint",
    "_methods.parametric.direct": "DirectSearch",
    "_methods.parametric.optimiser": "Optax",
    "_methods.steepest.method": "SteepestDescent",
    "_minimize.gradient": "Newton",
    "_minimize.minimize": "Minimum minimize",
    "_plant.estimator": "Belief Estimator",
    "_plant.horizon": "RecedingHorizon",
    "_plant.rest": "SteadyState steady_state",
    "_problem.chance": (
        "Chance CorrelatedNoise Deviation Limit MeanSquare PathChance "
        "Probability Quantile Random RunningMeanSquare WhiteNoise"
    ),
    "_problem.delays": "Delay",
    "_problem.ensemble": "Ensemble",
    "_problem.markers": "At Control Discrete Ends Free Integral Levels Path Terminal Until",
    "_problem.phases": "MultiPhase",
    "_problem.stages": "Phase",
    "_problem.problem": "Problem",
    "_problem.samples": "Samples",
    "_solution.phased": "load",
    "_solution.solution": "Solution",
    "_solve.solve": "solve",
    "_studies.batch": "solve_batch",
    "_studies.iterates": "plot_iterates",
    "_studies.multistart": "multistart",
    "_tables.table": "Table",
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = [
    "At",
    "Belief",
    "BlackBox",
    "Chance",
    "Control",
    "ConvergenceWarning",
    "CorrelatedNoise",
    "Covariance",
    "Delay",
    "Deviation",
    "DirectSearch",
    "Discrete",
    "Ends",
    "Ensemble",
    "Estimator",
    "Feedback",
    "Free",
    "Integral",
    "InteriorPoint",
    "Levels",
    "Limit",
    "MeanSquare",
    "Minimum",
    "MonteCarlo",
    "MultiPhase",
    "Newton",
    "Optax",
    "Path",
    "PathChance",
    "Phase",
    "Probability",
    "Problem",
    "ProblemError",
    "Quantile",
    "Quasilinearization",
    "Random",
    "RecedingHorizon",
    "RunningMeanSquare",
    "Samples",
    "Shooting",
    "Simulation",
    "Solution",
    "SolveError",
    "Status",
    "SteadyState",
    "SteepestDescent",
    "SwitchingTimes",
    "Table",
    "Terminal",
    "Until",
    "Verification",
    "WhiteNoise",
    "bases",
    "conjugate_points",
    "covariance",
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
    "steady_state",
    "verify",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'optctl' has no attribute {name!r}")
        module = importlib.import_module(f"optctl.{_HOME.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOME else module
        return globals()[name]
