"""The warm time beside ASSET's, on the shuttle and the Delta III. It needs `asset_asrl` 0.5.1.

ASSET solves the statements that come with its own tests, with their scales, guesses and options.
Its shuttle leaves out the longitude. It has the quickest of its schemes, meshes and counts of
threads that brings the cost within 1e-4, and its time leaves out the transcription.
"""

import contextlib
import itertools

import asset_asrl
from asset_asrl.test.test_FullProblems import test_Delta3Launch as launch
from asset_asrl.test.test_FullProblems import test_Reentry as reentry

from benchmarks import phases, speed
from benchmarks.common import header, row
from optctl.examples import shuttle

SCHEMES, THREADS, REPEATS = ("LGL3", "LGL5", "LGL7"), (1, 2), 3
CONTROLS = "HighestOrderSpline"


class Solved(Exception):
    """Leaves one of ASSET's tests after its first solve."""


def first_solve(owner, method, run, threads):
    original, found = getattr(owner, method), []

    def once(problem):
        problem.Threads = problem.optimizer.QPThreads = threads
        if original(problem) == asset_asrl.Solvers.ConvergenceFlags.CONVERGED:
            found.append((problem.optimizer.LastTotalTime, problem))
        raise Solved

    setattr(owner, method, once)
    with contextlib.suppress(Solved):
        run()
    setattr(owner, method, original)
    return found


def of_shuttle(scheme, segments, threads):
    test = reentry.test_Reentry()
    test.NumSegments1, run = segments, lambda: test.problem_impl(scheme, CONTROLS)
    found = first_solve(asset_asrl.OptimalControl.PhaseInterface, "solve_optimize", run, threads)
    return [(took, -phase.optimizer.LastObjVal) for took, phase in found]


def of_launch(scheme, segments, threads):
    run = lambda: launch.test_Delta3Launch().problem_impl(scheme, CONTROLS, segments)
    found = first_solve(asset_asrl.OptimalControl.OptimalControlProblem, "optimize", run, threads)
    return [(took, each.Phase(3).returnTraj()[-1][6] * launch.Mstar) for took, each in found]


def quickest(solve, meshes, cost):
    times = [
        (took, *settings)
        for settings in itertools.product(SCHEMES, meshes, THREADS)
        for _ in range(REPEATS)
        for took, found in solve(*settings)
        if abs(found / cost - 1) <= 1e-4
    ]
    return min(times)


if __name__ == "__main__":
    header("case", "ms", "ASSET ms", "its scheme", "segments", "threads", "its time over ours")
    for name, own, solve, meshes, cost in (
        ("shuttle", lambda: speed.ours(shuttle), of_shuttle, (8, 16, 32, 64), shuttle.cost),
        (
            "delta_iii",
            lambda: phases.ours("delta_iii"),
            of_launch,
            (40, 100),
            phases.CASES["delta_iii"].cost,
        ),
    ):
        (took, *settings), mine = quickest(solve, meshes, cost), own().seconds
        row(name, 1e3 * mine, 1e3 * took, *settings, took / mine)
