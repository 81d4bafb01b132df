"""What a solution says about itself, with the usual fix first."""

import numpy as np

from optctl._canonical.result import Result
from optctl._errors import Status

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
        "Relax the limits on {culprits}, or try another guess: the problem is infeasible, at least "
        "near this path."
    ),
    Status.UNBOUNDED: (
        "Bound {culprits}, or check the sign of the cost: the problem appears to be unbounded."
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
        "path does not end at the first crossing of the stopping condition in its direction."
    ),
    Status.UNCONTROLLABLE: (
        "Drop or change the conditions on {culprits}, or try another guess: near this path they "
        "are uncontrollable or dependent, so the controls cannot meet them all."
    ),
    Status.SINGULAR_ARC: (
        "Use oc.InteriorPoint(): {culprits} has a singular arc, which {method} does not solve."
    ),
    Status.ACTIVE_LIMIT: (
        "Use oc.InteriorPoint(): the path limit on {culprits} is active, which {method} does not "
        "solve."
    ),
    Status.WRONG_SWITCHES: (
        "Give a closer guess, raise max_switches, or use oc.InteriorPoint(): the switching "
        "function of {culprits} has the wrong sign, so the order of arcs is not the optimal one."
    ),
    Status.INTERRUPTED: "Pass this solution as the guess to resume: the solve was interrupted.",
}


def _culprits(status: Status, result: Result) -> str:
    violations, labels = np.nan_to_num(np.asarray(result.violations)), result.spec.labels
    if status == Status.UNBOUNDED:
        path = result.path
        reached = [np.abs(curve.coefficients).max((0, 1)) for curve in (path.x, path.u)]
        sizes = np.concatenate([*reached, np.abs(path.theta)])
        violations = np.nan_to_num(sizes / result.scale[: len(sizes)])
    if not violations.any():
        return "the states and controls"
    worst = [i for i in np.argsort(-violations)[:6] if violations[i] >= 0.02 * violations.max()]
    return ", ".join(labels[i] if " " in labels[i] else repr(labels[i]) for i in worst)


def _unmet(result: Result) -> str:
    """The tests of refinement that failed."""
    error, tol, excess = float(result.error), float(result.residuals[2]), np.max(result.violations)
    culprits, found = _culprits(Status.MESH_LIMIT, result), []
    if excess > 0:
        found.append(
            f"the path leaves the limits on {culprits} between its points, by {excess:.1e}"
        )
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
        intervals=len(result.t) - 1,
        error=float(result.error),
        unmet=_unmet(result) if status == Status.MESH_LIMIT else "",
        method=result.method,
        culprits=_culprits(status, result),
        reached=f"with a violation of {violation:.1e} and an optimality of {optimality:.1e}",
    )


def of_batch(statuses: np.ndarray) -> str:
    parts = [f"{np.sum(statuses == Status.SUCCESS)} of {statuses.size} members converged."]
    for code in np.unique(statuses[statuses != Status.SUCCESS]):
        members = np.flatnonzero(statuses == code)
        listed = ", ".join(map(str, members[:5])) + ", ..." * (len(members) > 5)
        parts.append(f"{len(members)} ended as {Status(code).name} (members {listed}).")
    return " ".join(parts + ["solution[i].message says more."] * (len(parts) > 1))


def message(result: Result) -> str:
    if result.is_batch:
        return of_batch(np.asarray(result.status))
    return " ".join([of_status(Status(int(result.status)), result), *result.notes])


def summary(result: Result) -> dict[str, str]:
    rows = {"method": result.method}
    if not result.is_batch:
        rows["status"] = Status(int(result.status)).name
        rows["cost"] = f"{float(result.cost):.9g}"
        rows["time"] = f"{float(result.t[0]):.9g} to {float(result.t[-1]):.9g}"
    rows["intervals"] = str(result.t.shape[-1] - 1)
    rows["states"] = ", ".join(result.spec.states.names)
    rows["controls"] = ", ".join(result.spec.controls.names)
    return rows | {"message": message(result)}
