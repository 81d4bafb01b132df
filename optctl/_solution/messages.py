"""What a solution says about itself, with the usual fix first."""

from itertools import chain

import numpy as np

from optctl._display import shown
from optctl._errors import Status
from optctl._model.result import BOUND, Result
from optctl._solution import prices

_TEXT = {
    Status.RUNNING: "The solve has not ended.",
    Status.SUCCESS: "Converged in {iterations} iterations; the estimated error is {error:.1e}.",
    Status.STEP_LIMIT: (
        "Raise max_steps, or pass this solution as the guess: the step limit was reached after "
        "{iterations} iterations, {reached}."
    ),
    Status.MESH_LIMIT: (
        "Loosen tol, or look for a jump or an impulse in the path: the mesh limit was reached at "
        "{intervals} intervals, where {unmet}."
    ),
    Status.INFEASIBLE: (
        "Relax the limits on {blamed}, or try another guess: the problem is infeasible, at least "
        "near this path."
    ),
    Status.UNBOUNDED: (
        "Bound {blamed}, or check the sign of the cost: the problem appears to be unbounded."
    ),
    Status.STALLED: "Try another guess, or loosen tol: the solve stalled {reached}.",
    Status.NOT_FINITE: (
        "Give a guess or bounds that keep the model where it is defined: a value or a derivative "
        "is NaN or infinite."
    ),
    Status.INVALID: (
        "Check the numbers in the problem: one is NaN, a lower limit is above an upper one, an end "
        "lies outside its bounds, or the times are out of order."
    ),
    Status.NOT_A_MINIMUM: (
        "Start from a guess off this path: it is stationary, but a nearby path is better."
    ),
    Status.STOP_NOT_REACHED: (
        "Check the Until condition, or give a guess that meets it: the stopping condition was "
        "never reached, and the path could not be steered to it."
    ),
    Status.STOP_CROSSED_EARLY: (
        "Give a guess with the crossing that you mean, or bounds that rule out the others: the "
        "path does not end at the first crossing of the stopping condition in its direction. If "
        "it may touch the stop on its way, make tf Free, and the stop a bound and an end condition."
    ),
    Status.UNCONTROLLABLE: (
        "Drop or change the conditions on {blamed}, or try another guess: near this path they "
        "are uncontrollable or dependent, so the controls cannot meet them all."
    ),
    Status.SINGULAR_ARC: (
        "Use oc.InteriorPoint(): {blamed} has a singular arc, which {method} does not solve."
    ),
    Status.ACTIVE_LIMIT: (
        "Use oc.InteriorPoint(): the path limit on {blamed} is active, which {method} does not "
        "solve."
    ),
    Status.WRONG_SWITCHES: (
        "Give a closer guess, raise max_switches, or use oc.InteriorPoint(): the switching "
        "function of {blamed} has the wrong sign, so the order of arcs is not the optimal one."
    ),
    Status.INTERRUPTED: "Pass this solution as the guess to resume: the solve was interrupted.",
    Status.TIME_LIMIT: (
        "Raise max_time, or pass this solution as the guess: the time ran out after {iterations} "
        "iterations, {reached}."
    ),
    Status.JUMP: (
        "Smooth the jump, as with jax.nn.sigmoid, or end a phase on it; for an on/off or a rounded "
        "control, use oc.Levels: the model jumps as {blamed} changes, which derivatives cannot "
        "see, so this path need not be the best."
    ),
    Status.NO_SCHEDULE: (
        "Widen the limits on {blamed}, or shorten the holds or the dwell times: no schedule was "
        "found that keeps them, though one may exist. This one came nearest."
    ),
    Status.UNPLANNED_BREAKS: (
        "Raise intervals, or call oc.solve eagerly with oc.InteriorPoint() and no intervals: the "
        "model jumps in time where this mesh of {intervals} intervals has no point."
    ),
}
SEE_EACH = "solution[i].message says more."
# Details of a plan: what it reads of a table by the time, and whether it is the plan before.
FORECAST, IS_LAST_PLAN = "_forecast ", "_is the last plan"
_SHOWN = 8  # members in a display
_PAST_THE_DATA = 1e-4  # of their range
_SUSPECTS, _MOST_SUSPECTS = "The jump is in ", 4


def jump_note(places: list[str]) -> str:
    """A traced solve carries this note whatever its status, and shows it only after a jump."""
    return (
        _SUSPECTS
        + " or ".join(places[:_MOST_SUSPECTS])
        + ", ..." * (len(places) > _MOST_SUSPECTS)
        + "."
    )


def _sizes(phase: Result) -> np.ndarray:
    """Of the variables, in their scales, and zero for the rows."""
    path = phase.path
    reached = [np.abs(curve.coefficients).max((0, 1)) for curve in (path.x, path.u)]
    return (
        np.concatenate([*reached, np.abs(path.theta), np.zeros(phase.spec.rows.size)])
        / phase.only.scale[:-1]
    )


def _intervals(result: Result) -> int:
    counts = [phase.path.edges.shape[-1] - 1 for phase in result.phases]
    return max(counts) if result.is_ensemble else sum(counts)


def _blamed(status: Status, result: Result) -> str:
    labels = [
        (label if " " in label else repr(label)) + f" in {result.kind} {name!r}" * bool(name)
        for name, phase in result.parts.items()
        for label in phase.spec.labels
    ]
    violations = np.nan_to_num(np.asarray(result.violations))
    if status == Status.UNBOUNDED:
        violations = np.nan_to_num(np.concatenate(list(map(_sizes, result.parts.values()))))
    if not violations.any():
        return "the states and controls"
    worst = [i for i in np.argsort(-violations)[:6] if violations[i] >= 0.02 * violations.max()]
    return ", ".join(labels[i] for i in worst)


def excess(result: Result) -> str:
    """For a result whose violations are the excess over each path limit."""
    blamed, most = _blamed(Status.MESH_LIMIT, result), np.max(result.violations)
    return f"the path leaves the limits on {blamed} between its points, by {most:.1e}"


def unmet(result: Result) -> str:
    """The tests of refinement that failed."""
    error, tol = float(result.error), float(result.residuals[2])
    found = [excess(result)] if np.max(result.violations) > 0 else []
    if not (found and error <= tol):
        near = " too near" if error <= tol else ""
        found.append(
            f"the estimated error is {error:.1e},{near or ' against'} a tolerance of {tol:.1e}"
        )
    return ", and ".join(found)


def of_status(status: Status, result: Result) -> str:
    violation, optimality, _ = np.asarray(result.residuals)
    return _TEXT[status].format(
        iterations=int(result.iterations),
        intervals=_intervals(result),
        error=float(result.error),
        unmet=unmet(result) if status == Status.MESH_LIMIT else "",
        method=result.method,
        blamed=_blamed(status, result),
        reached=f"with a violation of {violation:.1e} and an optimality of {optimality:.1e}",
    )


def of_batch(statuses: np.ndarray) -> str:
    parts = [f"{np.sum(statuses == Status.SUCCESS)} of {statuses.size} members converged."]
    for code in np.unique(statuses[statuses != Status.SUCCESS]):
        members = np.flatnonzero(statuses == code)
        listed = ", ".join(map(str, members[:5])) + ", ..." * (len(members) > 5)
        parts.append(f"{len(members)} ended as {Status(code).name} (members {listed}).")
    return " ".join(parts + [SEE_EACH] * (len(parts) > 1))


def out_of_range(label: str, read: np.ndarray) -> list[str]:
    """From the least and the most that is read of a table's axis, and the ends of that."""
    least, most, lo, hi = read
    text = (
        f"The path leaves the range of {label}: it runs from {least:.6g} to {most:.6g}, and the "
        f"data from {lo:.6g} to {hi:.6g}."
    )
    return [text] if max(lo - least, most - hi) > _PAST_THE_DATA * (hi - lo) else []


def forecasts_run_out(result: Result) -> list[str]:
    read = {k: np.asarray(v) for k, v in result.details.items() if k.startswith(FORECAST)}
    found = (out_of_range(name.split(" ", 2)[2], each) for name, each in read.items())
    return [f"A forecast has run out. {text}" for text in dict.fromkeys(chain(*found))]


def _gap(cost: float, bound: float) -> str:
    if not np.isfinite(bound):
        return "The relaxed problem was not solved, so a better schedule may exist."
    share = f" ({abs(1 - bound / cost):.2%})" if cost else ""
    return (
        f"No schedule is better by more than {abs(cost - bound):.3g}{share}, if the optimum of the "
        "relaxed problem is global."
    )


def message(result: Result) -> str:
    if result.is_batch:
        return of_batch(np.asarray(result.status))
    status = Status(int(result.status))
    notes = [
        note for note in result.notes if status == Status.JUMP or not note.startswith(_SUSPECTS)
    ]
    is_outside = np.max(result.violations, initial=0) > result.residuals[2]
    if IS_LAST_PLAN in result.details and status == Status.STALLED and is_outside:
        notes.append(f"It could not keep the limits on {_blamed(status, result)}.")
    if BOUND in result.details and status in (Status.SUCCESS, Status.TIME_LIMIT):
        notes.append(_gap(float(result.cost), float(result.details[BOUND])))
    if result.details.get(IS_LAST_PLAN, False):
        notes.append("This is the last plan, moved on in time.")
    return " ".join([of_status(status, result), *notes, *forecasts_run_out(result)])


def summary(result: Result) -> dict[str, str]:
    rows = {"method": result.method}
    if not result.is_batch:
        rows["status"] = Status(int(result.status)).name
        rows["cost"] = f"{float(result.cost):.9g}"
        for name, phase in {}.items() if result.is_ensemble else result.parts.items():
            span = f"{float(phase.t[0]):.9g} to {float(phase.t[-1]):.9g}"
            rows[f"phase {name}" if name else "time"] = span
    if result.is_ensemble:
        more = f", and {len(result.names) - _SHOWN} more" * (len(result.names) > _SHOWN)
        rows["members"] = ", ".join(result.names[:_SHOWN]) + more
        rows["shared"] = ", ".join([*result.shared, shown(result.params.open())]).strip(", ")
    rows["intervals"] = str(_intervals(result))
    for part in ("states", "controls", "algebraic"):
        names = [name for phase in result.phases for name in getattr(phase.spec, part).names]
        rows[part] = ", ".join(dict.fromkeys(names))
    if not result.is_batch and result.success:
        rows["at limits"] = prices.listed(result)
    return rows | {"message": message(result)}
