"""What each remedy, retry and special rule rescues. Nothing here is timed.

Each is switched off in turn, on every problem where it acts. It rescues a problem that then fails,
ends on another cost, or takes more than twice the work. The arguments name the suites to run.
"""

import contextlib
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np

import optctl as oc
from benchmarks import outside_cases, phase_cases, restatements
from benchmarks.common import header, row
from benchmarks.generator import generated
from optctl._accuracy import estimate
from optctl._scaling import linked, probing, scales, sizing
from optctl._solve import attempts, driver, engine, run
from optctl._solve.remedies import cells, crossing, levels, meshes, recovery, restating, sliding

MORE_WORK = 2.0
SOME_WORK = 2000  # iterations times intervals, below which no difference counts


def without_remedy(remedy):
    return driver, "REMEDIES", tuple(each for each in driver.REMEDIES if each is not remedy)


def without_retry(index, opened=recovery._open_retries):
    others = np.arange(len(recovery.RETRIES)) != index
    return recovery, "_open_retries", lambda ended: opened(ended) & others


REMEDIES = {
    "blurred breaks": cells.BLURRED_BREAKS,
    "a sliding mesh": sliding.SLIDE,
    "a finer mesh after a failure": meshes.FINER,
    "the best levels": levels.BEST_LEVELS,
    "planning the breaks again": cells.REPLAN,
    "pulses on the path": restating.PULSES,
    "crossings": crossing.CROSSINGS,
}
endless = lambda size: np.inf + size
SWITCHES = {
    **{name: without_remedy(remedy) for name, remedy in REMEDIES.items()},
    **{retry.name: without_retry(k) for k, retry in enumerate(recovery.RETRIES) if k},
    "setting aside a guess that is far off": (recovery.Outcome, "is_far_off", np.False_),
    "unwinding an angle": (attempts, "unwound", lambda _, path: (path, np.False_)),
    "sliding on a finer mesh": (sliding, "slid", lambda *_: None),
    "a higher price on ringing": (meshes, "_smoother_after", lambda task, _: task),
    "a tighter solve": (meshes, "_RESIDUAL_GROWTH", 0),
    "probes that come nearer": (probing, "_SLOPE_OUTSIDE", np.inf),
    "sizes of self-damped states": (sizing, "_self_damped", lambda *a: (a[-1], np.False_)),
    "sizes carried along a chain": (sizing, "_carried_further", lambda _: False),
    "sizes of saturating controls": (sizing, "_SATURATED", 0),
    "sizes that the cost affords": (sizing, "_affordable_sizes", lambda _, size: endless(size)),
    "sizes that the ends force": (sizing, "_forced_sizes", lambda *a: 0 * a[2]),
    "sizes from the constraints": (sizing, "_with_rows", lambda *a: a[-1]),
    "sizes from pulses": (probing.Probes, "pulsed", lambda _, model: np.zeros(model.spec.n)),
    "a scale that resolves the cost": (scales, "_resolving", lambda scale, *_: scale),
    "mean costates on a bound": (estimate, "_ON_A_BOUND", -1),
    "rows as bounds on a control": (
        estimate,
        "_gain_within_rows",
        lambda _, room, *a: endless(room[0]),
    ),
}
# If a switch changes no result of these, it changes nothing.
WATCHED = (linked, "scales_of"), (recovery, "next_restart"), (run, "assess")


@contextlib.contextmanager
def recording(module, name: str, calls: list) -> Iterator[None]:
    fn = getattr(module, name)

    def recorded(*args):
        calls.append((fn, args, fn(*args)))
        return calls[-1][-1]

    with mock.patch.object(module, name, recorded):
        yield


class OutOfWork(Exception):
    pass


def work_of(solve: Callable[[], oc.Solution], most: float = np.inf) -> tuple[float, float]:
    """The cost, or NaN for a failure; and the iterations times the intervals."""
    spent, advance = [0], attempts.advance

    def counted(method, model, loop, *rest):
        following = advance(method, model, loop, *rest)
        spent[0] += int(following.steps - loop.steps) * len(loop.state.grid.weights)
        if spent[0] > most:
            raise OutOfWork
        return following

    engine._ledger.cache_clear()
    with mock.patch.object(attempts, "advance", counted), contextlib.suppress(OutOfWork):
        solution = solve()
        return float(solution.cost) if solution.success else np.nan, spent[0]
    return np.nan, spent[0]


def is_same(one, other) -> bool:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


@np.errstate(all="ignore")
def rescuers(solve: Callable[[], oc.Solution]) -> Iterator[tuple[str, str]]:
    calls, asked = [], set()

    def noting(name, remedy):
        propose = lambda *args: (found := remedy.propose(*args), found and asked.add(name))[0]
        return remedy._replace(propose=propose)

    names = {id(remedy): name for name, remedy in REMEDIES.items()}
    with contextlib.ExitStack() as stack:
        for module, name in (
            *WATCHED,
            (meshes, "_smoother_after"),
            (meshes, "_tighter"),
            (sliding, "slid"),
        ):
            stack.enter_context(recording(module, name, calls))
        noted = tuple(noting(names.get(id(each)), each) for each in driver.REMEDIES)
        stack.enter_context(mock.patch.object(driver, "REMEDIES", noted))
        cost, work = work_of(solve)
    called = {fn.__name__ for fn, args, found in calls if found is not args[0] and found}
    asked |= {name for name, fn in _BY_CALL.items() if fn in called}
    asked |= {
        "unwinding an angle" for fn, args, _ in calls if np.any(getattr(args[0], "was_wound", 0))
    }
    replays = [call for call in calls if call[0].__name__ in dict(WATCHED).values()]
    # A warm start brings its own sizes.
    replays = [c for c in replays if c[0].__name__ != "scales_of" or not c[1][1].warm]
    for name, switch in SWITCHES.items() if np.isfinite(cost) else ():
        with mock.patch.object(*switch):
            own = [
                c
                for c in replays
                if _OWNERS.get(switch[0].__name__.split(".")[-1]) == c[0].__name__
            ]
            if name in asked or not all(is_same(fn(*args), found) for fn, args, found in own):
                other, _ = work_of(solve, MORE_WORK * work + SOME_WORK)
                if not abs(other - cost) <= 1e-4 * abs(cost):
                    yield name, "fails or is slow" if np.isnan(other) else "another cost"


_BY_CALL = {
    "sliding on a finer mesh": "slid",
    "a higher price on ringing": "_smoother_after",
    "a tighter solve": "_tighter",
}
_OWNERS = dict.fromkeys(["probing", "Probes", "sizing", "scales"], "scales_of")
_OWNERS |= {"recovery": "next_restart", "Outcome": "next_restart", "estimate": "assess"}


def of_example(example) -> Callable[[], oc.Solution]:
    problem = example.problem
    return lambda: oc.solve(problem, guess=example.guess)


def suites() -> dict[str, Iterator[tuple[str, Callable[[], oc.Solution]]]]:
    named = {**oc.examples.ALL, **phase_cases.CASES, **outside_cases.CASES}
    return {
        "named": ((k, of_example(v)) for k, v in named.items() if k not in restatements.UNSOLVED),
        "generated": ((f"generated {k}", of_example(generated(k))) for k in range(120)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rescued = defaultdict(list)
    for suite in sys.argv[1:] or suites():
        for problem, solve in suites()[suite]:
            for name, _ in rescuers(solve):
                rescued[name].append(problem)
    header("switched off", "rescues", "problems")
    for name in SWITCHES:
        row(name, len(rescued[name]), ", ".join(rescued[name]))
