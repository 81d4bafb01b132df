"""Finding out why an eager solve failed, in the user's names."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optctl._errors import Status
from optctl._numerics.curve import spread
from optctl._numerics.radau import RADAU
from optctl._problem.chance import PathChance
from optctl._problem.function import Function
from optctl._problem.layout import Layout
from optctl._problem.markers import At, Integral, Path, Until
from optctl._problem.problem import Problem
from optctl._problem.reading import constraint_label
from optctl._solution.solution import Solution
from optctl._solution.views import on_host


def _functions(problem: Problem) -> Iterator[tuple[str, Function, Any]]:
    """Each function's label, and when it is called: "along", "end", or at a time."""
    yield "dynamics", problem.dynamics, "along"
    for label, when in (("running_cost", "along"), ("terminal_cost", "end")):
        if getattr(problem, label) is not None:
            yield label, getattr(problem, label), when
    if isinstance(problem.tf, Until):
        yield "the Until condition", problem.tf.fn, "end"  # type: ignore[misc]
    for index, item in enumerate(problem.constraints):
        along = isinstance(item, Path | Integral | PathChance)
        yield (
            constraint_label(index, item),
            item.fn,
            "along" if along else item.time if isinstance(item, At) else "end",
        )


def _listing(layout: Layout, values: np.ndarray) -> str:
    return ", ".join(
        f"{name}={value:.6g}" for name, value in list(zip(layout.labels, values, strict=False))[:20]
    )


def _fault(
    problem: Problem, fn: Function, along: bool, p: Any, samples: np.ndarray
) -> tuple[int, str] | None:
    """The first sample at which a value, then a slope, then a curvature is not finite."""
    states, controls = problem._states, problem._controls
    names = ["t", *states.labels, *controls.labels]
    outputs = (
        states.labels
        if fn is problem.dynamics
        else [f"component {i}" for i in range(fn.result.size)]
    )

    def flat(at: Any) -> Any:
        t, x, u = at[0], states.unpack(at[1:]), controls.unpack(at[1 + states.size :])
        result = fn(t, x, u, p) if along else fn(t, x, p)
        return states.pack(result) if fn is problem.dynamics else jnp.ravel(result)

    def slope(order: int, i: int) -> Any:
        # Only input i has a tangent, so that an infinite slope by another does not spread to it.
        def moved(step: Any, at: Any) -> Any:
            parts = {
                "t": at[0],
                "x": states.unpack(at[1:]),
                "u": controls.unpack(at[1 + states.size :]),
            }
            part, layout, offset = (
                ("t", None, 0)
                if not i
                else ("x", states, 1)
                if i <= states.size
                else ("u", controls, 1 + states.size)
            )
            if layout is None:
                parts["t"] += step
            else:
                name = next(
                    key
                    for key, span in layout.slices.items()
                    if span.start <= i - offset < span.stop
                )
                shifted = layout.named(layout.unpack(at[offset:].at[i - offset].add(step)))[name]
                parts[part] = layout.bare(layout.named(parts[part]) | {name: shifted})
            result = fn(*parts.values(), p) if along else fn(parts["t"], parts["x"], p)
            return states.pack(result) if fn is problem.dynamics else jnp.ravel(result)

        for _ in range(order):
            moved = jax.jacfwd(moved)
        return lambda at: moved(0.0, at)

    checks = [("the value", flat)]
    for order, word in ((1, "derivative"), (2, "second derivative")):
        inputs = [*range(1, min(len(names), 60)), 0]
        checks += [(f"the {word} by {names[i]!r}", slope(order, i)) for i in inputs]
    for what, check in checks:
        values = np.asarray(jax.vmap(check)(samples))
        if (bad := np.argwhere(~np.isfinite(values))).size:
            sample, output = bad[0]
            part = f" for {outputs[output]!r}" if fn is problem.dynamics or len(outputs) > 1 else ""
            return (
                sample,
                f"{what}{part} is {'NaN' if np.isnan(values[sample, output]) else 'infinite'}",
            )
    return None


def _not_finite(problem: Problem, solution: Solution) -> str:
    x, u = on_host(solution._path.x), on_host(solution._path.u)
    states, controls = problem._states, problem._controls
    nodes = RADAU.nodes if solution._method == "InteriorPoint" else RADAU.support
    times = spread(x.edges, nodes).reshape(-1, 1)
    parts = x.at(nodes)[..., : states.size], u.at(nodes)
    samples = np.hstack([times, *(part.reshape(len(times), -1) for part in parts)])
    # Interpolation leaves round-off where the iterate is exactly zero, which would hide a pole.
    samples[np.abs(samples) < 1e-14 * np.nanmax(np.abs(samples), axis=0, initial=0)] = 0
    known = samples[np.isfinite(samples).all(axis=1)]
    for label, fn, when in _functions(problem) if len(known) else ():
        along = isinstance(when, str) and when == "along"
        row = -1 if isinstance(when, str) else np.abs(known[:, 0] - when).argmin()
        chosen = known if along else known[[row]]
        if fault := _fault(problem, fn, along, solution.params, chosen):
            at = chosen[fault[0]]
            where = ", ".join(
                filter(
                    None,
                    [_listing(states, at[1:]), _listing(controls, at[1 + states.size :]) * along],
                )
            )
            return f"In {label}, {fault[1]} at t={at[0]:.6g}, where {where}."
    if len(known) < len(samples):
        last = (
            f" after t={known[-1, 0]:.6g}, where {_listing(states, known[-1, 1:])}"
            if len(known)
            else " at its start"
        )
        return (
            f"The integration of dynamics fails{last}: the path leaves the model's domain, grows "
            "without bound, or is stiff and needs an implicit solver."
        )
    return ""


def explain(problem: Problem, solution: Solution) -> list[str]:
    """What can be added to the message of a failed solve."""
    status = int(solution.status)
    if status == Status.NOT_FINITE:
        return [note] if (note := _not_finite(problem, solution)) else []
    if status in (Status.STALLED, Status.STEP_LIMIT, Status.MESH_LIMIT):
        kinked = [
            f"{label} uses {', '.join(sorted(fn.kinks))}"
            for label, fn, _ in _functions(problem)
            if fn.kinks
        ]
        return [f"The likely cause is a kink: {'; '.join(kinked)}."] if kinked else []
    return []
