"""Whether the answer depends on how a problem is written. Nothing here is timed.

Every problem with a known optimum is restated by `benchmarks.restating`, and solved with the
defaults. A success is right if its cost is within 1e-4 of the optimum and `verify` accepts it.
`verify` must then reject a copy of the answer that has been spoiled a little.
"""

import argparse
import dataclasses
import functools
import multiprocessing
import warnings

import numpy as np

import optctl as oc
from benchmarks import outside_cases, phase_cases
from benchmarks.common import header, row, tally
from benchmarks.generator import generated
from benchmarks.restating import Known, Restatement
from optctl._solution.phased import solution_of
from optctl.examples import Example

# Restatements of each problem, and of each form. The generated problems are quicker.
PER_NAMED, PER_GENERATED = 4, 36
PER_NAMED_FORM, PER_GENERATED_FORM = 2, 12
COUNT = 300  # all of the named problems, and a few generated ones; give other seeds for more
RTOL = 1e-4
SPOILED_BY = 0.01  # of how far the quantity moves
ROUGH = {"insurance"}  # its cost is known to three digits only


def _own(cost: float, dynamics, **parts) -> Example:
    return Example(lambda oc, m: oc.Problem(dynamics, **parts), cost, "a closed form")


def _cart(t, x, u, p):
    return {"x": x["v"], "v": u["u"]}


def _rate(t, x, u, p):
    return {"x": u["u"]}


def _effort(t, x, u, p):
    return u["u"] ** 2


_FREE = {"controls": {"u": oc.Free()}}
_MOVE = _FREE | {"initial": {"x": 0}, "final": {"x": 1}}
CLOSED_FORMS = {
    "move": _own(1, _rate, **_MOVE, tf=1, running_cost=_effort),
    "cart": _own(
        12,
        _cart,
        **_FREE,
        initial={"x": 0, "v": 0},
        final={"x": 1, "v": 0},
        tf=1,
        running_cost=_effort,
    ),
    "regulator": _own(
        np.tanh(1),
        _rate,
        **_FREE,
        initial={"x": 1},
        tf=1,
        running_cost=lambda t, x, u, p: x["x"] ** 2 + u["u"] ** 2,
    ),
    "trip": _own(
        2, _rate, **_MOVE, tf=oc.Free(0.5), running_cost=lambda t, x, u, p: 1 + u["u"] ** 2
    ),
    "steps": _own(
        1 / 8,
        oc.Discrete(lambda t, x, u, p: {"x": x["x"] + u["u"]}, 0.25),
        **_MOVE,
        tf=2,
        running_cost=_effort,
    ),
}
NAMED = {
    name: example
    for cases in (CLOSED_FORMS, oc.examples.ALL, outside_cases.CASES, phase_cases.CASES)
    for name, example in cases.items()
    if example.cost is not None and name not in ROUGH
}


def case_of(seed: int) -> tuple[str, int]:
    """The problem, and the seed of its form. The generated ones follow the named, without end."""
    rest = seed - PER_NAMED * len(NAMED)
    if rest < 0:
        return list(NAMED)[seed // PER_NAMED], seed - seed % PER_NAMED_FORM
    return f"generated {rest // PER_GENERATED}", seed - rest % PER_GENERATED_FORM


def restatement(seed: int) -> Restatement:
    name, form = case_of(seed)
    return Restatement(known(name), form, seed)


@functools.lru_cache(1)
def known(name: str) -> Known:
    return Known.of(NAMED[name] if name in NAMED else generated(int(name.split()[1])))


def spoiled(
    solution: oc.Solution, restated: Restatement, seed: int, times: float = 1
) -> oc.Solution:
    """With another cost, or with one state or all the controls moved over part of a phase."""
    result, random = solution._result, np.random.default_rng(seed)
    phases = list(result.phases)
    index = random.integers(len(phases))
    path, spec = phases[index].path, phases[index].spec
    part = ("cost", "x", "u")[seed % (3 if spec.controls.size else 2)]
    if part == "cost":
        change = SPOILED_BY * abs(restated.known.example.cost) * restated.units[-1]
        return solution_of(dataclasses.replace(result, cost=result.cost + change))
    labels = spec.states.names if part == "x" else spec.controls.names
    sizes = {
        restated.name(name): size * restated.units[restated.index[name]]
        for name, (_, size) in restated.known.ranges.items()
    }
    curve = getattr(path, part)
    moved = [random.choice([k for k in labels if k in sizes])] if part == "x" else labels
    change = np.zeros(curve.coefficients.shape)
    layout = spec.states if part == "x" else spec.controls
    for name in moved:
        change[..., layout.slices[name]] = SPOILED_BY * sizes[name]
    # A control acts through its integral, so it takes more to be felt as much.
    change *= 1 if part == "x" else 5 * times
    path = path._replace(**{part: curve._replace(coefficients=curve.coefficients + change)})
    phases[index] = dataclasses.replace(phases[index], path=path)
    return solution_of(dataclasses.replace(result, phases=tuple(phases)))


def is_local(restated: Restatement, solution: oc.Solution) -> bool:
    """Whether the problem as first stated has that answer too, and `verify` accepts it there."""
    problem, best = restated.known.problem, restated.known.example.cost
    error = restated.error(solution.cost)
    if not isinstance(problem, oc.Problem):
        return False
    again = oc.solve(problem, guess=restated.as_first_stated(solution))
    is_same = abs((again.cost - best) / abs(best) - error) <= RTOL / 10
    return bool(again.success and is_same and oc.verify(problem, again).ok)


def is_felt(restated: Restatement, right: oc.Solution, other: oc.Solution) -> bool:
    """Whether other controls move a state or the cost by more than a right answer may be off."""
    one, two = (oc.simulate(restated.problem, each) for each in (right, other))
    ranges, times = restated.known.ranges, np.linspace(right.t0, one.tf, 50)
    moves = {name: np.abs(one.x(times)[name] - x) for name, x in two.x(times).items()}
    return abs(restated.error(two.cost) - restated.error(one.cost)) > RTOL or any(
        np.nanmax(moves[restated.name(name)]) > 10 * RTOL * size * restated.units[index]
        for index, (name, (_, size)) in enumerate(ranges.items())
        if restated.name(name) in moves
    )


def outcome(restated: Restatement, seed: int) -> str:
    solution = oc.solve(restated.problem, guess=restated.guess, compile=False)
    if not solution.success:
        return oc.Status(int(solution.status)).name
    if not abs(restated.error(solution.cost)) <= max(RTOL, restated.known.example.rtol):
        return "another local optimum" if is_local(restated, solution) else "WRONG"
    if not oc.verify(restated.problem, solution).ok:
        return "right, but verify rejects it"
    # A control that hardly acts must be moved further before the answer is spoiled at all.
    for times in (1, 30, 1000):
        if not oc.verify(restated.problem, other := spoiled(solution, restated, seed, times)).ok:
            return "right"
        if seed % 3 != 2 or is_felt(restated, solution, other):
            break
    return "VERIFY ACCEPTS IT SPOILED"


def run(seed: int) -> tuple[str, list[str]]:
    with warnings.catch_warnings(action="ignore"):
        restated = restatement(seed)
        return outcome(restated, seed), restated.kinds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(COUNT))
    seeds = parser.parse_args().seeds
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=6) as pool:
        found = pool.map(run, seeds, chunksize=PER_GENERATED_FORM)
    verdicts = [verdict for verdict, _ in found]
    header("restatements", "right", "the others")
    row(len(seeds), *tally(verdicts))
    if set(verdicts) != {"right"}:
        header("seed", "problem", "outcome", "kinds")
    for seed, (verdict, kinds) in zip(seeds, found, strict=True):
        if verdict != "right":
            row(seed, case_of(seed)[0], verdict, ", ".join(kinds))
