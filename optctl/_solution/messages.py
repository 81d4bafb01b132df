"""What a solution says about itself, with the usual fix first."""

from typing import Any

import numpy as np

from optctl._errors import Status

_TEXT = {
    Status.RUNNING: "The solve has not ended.",
    Status.SUCCESS: "Converged in {iterations} iterations; the estimated error is {error:.1e}.",
    Status.STEP_LIMIT: (
        "Raise max_steps, or pass this solution as the guess: the step limit was reached after "
        "{iterations} iterations, {reached}."
    ),
    Status.MESH_LIMIT: (
        "Loosen tol, or smooth any jump in the model: the mesh limit was reached at {intervals} "
        "intervals, with an estimated error of {error:.1e} against a tolerance of {tol:.1e}."
    ),
    Status.INFEASIBLE: (
        "Relax the limits on {culprits}, or try another guess: the problem is infeasible, at least "
        "near this path."
    ),
    Status.UNBOUNDED: (
        "Bound {culprits}, or check the sign of the cost: the problem appears to be unbounded."
    ),
    Status.STALLED: (
        "Smooth any kink in the model (abs, minimum, maximum, where), or loosen tol: the solve "
        "stalled {reached}."
    ),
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
        "Check the Until condition, or give a guess that meets it: "
        "the stopping condition was never "
        "reached, and the path could not be steered to it."
    ),
    Status.STOP_CROSSED_EARLY: (
        "Give a guess with the crossing that you mean, or bounds "
        "that rule out the others: the path "
        "does not end at the first crossing of the stopping condition in its direction."
    ),
    Status.UNCONTROLLABLE: (
        "Drop or change the conditions on {culprits}, or try another guess: near this path they "
        "are uncontrollable or dependent, so the controls cannot meet them all."
    ),
    Status.SINGULAR_ARC: (
        "Use oc.InteriorPoint(): {culprits} has a singular arc, which {method} does not solve."
    ),
    Status.ACTIVE_LIMIT: (
        "Use oc.InteriorPoint(): the path limit on {culprits} is "
        "active, which {method} does not solve."
    ),
    Status.WRONG_SWITCHES: (
        "Give a closer guess, raise max_switches, or use "
        "oc.InteriorPoint(): the switching function "
        "of {culprits} has the wrong sign, so the order of arcs is not the optimal one."
    ),
    Status.INTERRUPTED: "Pass this solution as the guess to resume: the solve was interrupted.",
}


def _culprits(status: Status, solution: Any) -> str:
    violations, labels = np.nan_to_num(np.asarray(solution._blame)), solution._spec.labels
    if status == Status.UNBOUNDED:
        path = solution._path
        reached = [np.abs(curve.coefficients).max((0, 1)) for curve in (path.x, path.u)]
        sizes = np.concatenate([*reached, np.abs(path.theta)])
        violations = np.nan_to_num(sizes / solution._scale[: len(sizes)])
    if not violations.any():
        return "the states and controls"
    worst = [i for i in np.argsort(-violations)[:6] if violations[i] >= 0.02 * violations.max()]
    return ", ".join(labels[i] if " " in labels[i] else repr(labels[i]) for i in worst)


def of_status(status: Status, solution: Any) -> str:
    violation, optimality, tol = np.asarray(solution._residuals)
    return _TEXT[status].format(
        iterations=int(solution.iterations),
        intervals=len(solution.t) - 1,
        error=float(solution.error),
        tol=tol,
        method=solution._method,
        culprits=_culprits(status, solution),
        reached=f"with a violation of {violation:.1e} and an optimality of {optimality:.1e}",
    )


def of_batch(statuses: np.ndarray) -> str:
    parts = [f"{np.sum(statuses == Status.SUCCESS)} of {statuses.size} members converged."]
    for code in np.unique(statuses[statuses != Status.SUCCESS]):
        members = np.flatnonzero(statuses == code)
        listed = ", ".join(map(str, members[:5])) + ", ..." * (len(members) > 5)
        parts.append(f"{len(members)} ended as {Status(code).name} (members {listed}).")
    return " ".join(parts + ["solution[i].message says more."] * (len(parts) > 1))


def summary(solution: Any) -> dict[str, str]:
    rows = {"method": solution._method}
    if not np.ndim(solution.status):
        rows["status"] = Status(int(solution.status)).name
        rows["cost"] = f"{float(solution.cost):.9g}"
        rows["time"] = f"{float(solution.t[0]):.9g} to {float(solution.tf):.9g}"
    rows["intervals"] = str(solution.t.shape[-1] - 1)
    rows["states"] = ", ".join(solution._spec.states.names)
    rows["controls"] = ", ".join(solution._spec.controls.names)
    return rows | {"message": solution.message}
