"""What each remedy, retry and special rule rescues. Nothing here is timed.

A problem needs a rule if without it the solve fails, ends on another cost, or takes twice the work.
Where several rules would each do, the first in the list is the stand-in. The arguments name suites.
"""

import contextlib
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from unittest import mock

import numpy as np

import optctl as oc
from benchmarks import outside_cases, phase_cases
from benchmarks.common import header, row
from benchmarks.generator import generated
from optctl._accuracy import estimate
from optctl._host import tiers
from optctl._methods.interior import constants
from optctl._scaling import probing, sizing
from optctl._solve import attempts, driver
from optctl._solve.remedies import (
    cells,
    crossing,
    levels,
    meshes,
    recovery,
    refinement,
    restating,
    runaway,
    sliding,
)

MORE_WORK = 2.0
SOME_WORK = 2000  # iterations times intervals, below which no difference counts
MOST_WORK = 200_000  # a problem that takes more with every rule counts as unsolved


REMEDIES = {
    "blurred breaks": cells.BLURRED_BREAKS,
    "a duration that runs away": runaway.RUNAWAY,
    "a finer mesh after a failure": meshes.FINER,
    "the best levels": levels.BEST_LEVELS,
    "planning the breaks again": cells.REPLAN,
    "pulses on the path": restating.PULSES,
    "crossings": crossing.CROSSINGS,
}
endless = lambda size: np.inf + size
PATCHES = {
    "setting aside a guess that is far off": (recovery.Outcome, "is_far_off", np.False_),
    "a cautious search": (recovery, "_CAUTIOUS_CEILING", 0.0),
    "repeated corrections": (constants, "MOST_CORRECTIONS", 0),
    "harmless steps": (constants, "NEGLIGIBLE", 0.0),
    "freeing a jammed start": (recovery, "_JAMMED_GAP", 0.0),
    "cutting a lone excess harder": (refinement, "_LONE", np.inf),
    "the gentlest factor of a product": (sizing, "_ALIKE", 1.0),
    "unwinding an angle": (attempts, "unwound", lambda _, path: (path, np.False_)),
    "a higher price on ringing": (meshes, "_smoother_after", lambda task, _: task),
    "constant controls round a jump": (meshes, "_steadied_after", lambda task, _: task),
    "knots that slide": (sliding, "_has_free_knots", lambda _: False),
    "least-squares multipliers": (estimate, "_along_equalities", lambda *a: a[1]),
    "probes that come nearer": (probing, "_SLOPE_OUTSIDE", np.inf),
    "sizes carried along a chain": (sizing, "_carried_further", lambda _: False),
    "sizes that the cost affords": (sizing, "_affordable_sizes", lambda _, size: endless(size)),
    "sizes that the ends force": (sizing, "_forced_sizes", lambda *a: 0 * a[2]),
    "sizes from the constraints": (sizing, "_with_rows", lambda *a: a[-1]),
    "the mean costate on a bound": (
        estimate,
        "_to_mean_costate",
        lambda _, path: 0 * path.costate.at(estimate.CHECK.nodes),
    ),
    "setting hairs aside": (sizing, "hair_sized", lambda *a: np.zeros(len(a[2]), bool)),
    "sizes from pulses": (probing.Probes, "pulsed", lambda _, model: np.zeros(model.spec.n)),
    "rows as bounds on a control": (
        estimate,
        "_gain_within_rows",
        lambda _, room, *a: endless(room[0]),
    ),
}
RULES = [*REMEDIES, *recovery.RETRIES[1:], *PATCHES]


@contextlib.contextmanager
def without(names: Collection[str]) -> Iterator[None]:
    gone = [remedy for name, remedy in REMEDIES.items() if name in names]
    others = np.array([retry not in names for retry in recovery.RETRIES])
    opened = recovery._open_retries
    patches = [
        (tiers, "_SECONDS_TO_COMPILE", np.inf),  # a compiled solver would keep the rules
        (driver, "REMEDIES", [each for each in driver.REMEDIES if each not in gone]),
        (recovery, "_open_retries", lambda ended: opened(ended) & others),
        *(patch for name, patch in PATCHES.items() if name in names),
    ]
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


class OutOfWork(Exception):
    pass


def work_of(solve: Callable[[], oc.Solution], most: float = np.inf) -> tuple[float, float]:
    """The cost, or NaN for a failure; and the iterations times the intervals."""
    spent, advance = [0], attempts.advance

    def counted(method, model, loop, tol, max_steps, pause_at):
        intervals = len(loop.state.grid.weights)
        following = advance(method, model, loop, tol, max_steps, pause_at)
        spent[0] += int(following.steps - loop.steps) * intervals
        if spent[0] > most:
            raise OutOfWork
        return following

    by_numpy = mock.patch.object(tiers.Tiers, "is_compiled", lambda *_: False)
    counting = mock.patch.object(attempts, "advance", counted)
    with by_numpy, counting, contextlib.suppress(OutOfWork):
        solution = solve()
        return float(solution.cost) if solution.success else np.nan, spent[0]
    return np.nan, spent[0]


def rescuers(solve: Callable[[], oc.Solution]) -> tuple[list[str], list[str]]:
    """The rules that it needs, and the stand-ins. Halving finds both in few solves."""
    cost, work = work_of(solve, MOST_WORK)

    def holds(names: Collection[str]) -> bool:
        with without(names):
            other, _ = work_of(solve, MORE_WORK * work + SOME_WORK)
        return bool(abs(other - cost) <= 1e-4 * abs(cost) + 1e-12)

    def kept(names: list[str], gone: list[str]) -> list[str]:
        """The fewest of these that must stay, once others have gone."""
        if holds(gone + names):
            return []
        if len(names) == 1:
            return names
        early, late = names[: len(names) // 2], names[len(names) // 2 :]
        stays = kept(late, gone)
        return kept(early, gone + [name for name in late if name not in stays]) + stays

    least = kept(RULES, []) if np.isfinite(cost) else []
    needed = [name for name in least if not holds([name])]
    return needed, [name for name in least if name not in needed]


def of_example(example) -> Callable[[], oc.Solution]:
    problem = example.problem
    return lambda: oc.solve(problem, guess=example.guess)


def suites() -> dict[str, Iterator[tuple[str, Callable[[], oc.Solution]]]]:
    named = {**oc.examples.ALL, **phase_cases.CASES, **outside_cases.CASES}
    return {
        "named": ((k, of_example(v)) for k, v in named.items()),
        "generated": ((f"generated {k}", of_example(generated(k))) for k in range(500)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    needs, stand_ins = defaultdict(list), defaultdict(list)
    for suite in sys.argv[1:] or suites():
        for problem, solve in suites()[suite]:
            for table, names in zip((needs, stand_ins), rescuers(solve), strict=True):
                for name in names:
                    table[name].append(problem)
    header("rule", "needed by", "a stand-in for")
    for name in RULES:
        row(name, ", ".join(needs[name]), ", ".join(stand_ins[name]))
