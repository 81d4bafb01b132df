"""Finding out why an eager solve failed, in the user's names."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optctl._errors import Status
from optctl._numerics.arrays import Array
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

_MOST_INPUTS = 60  # each costs two derivatives, run without compilation


def _functions(problem: Problem) -> Iterator[tuple[str, Function, Any]]:
    """Each function's label, and when it is called: "along", "end", or at a time."""
    yield "dynamics", problem.dynamics, "along"
    if problem.running_cost is not None:
        yield "running_cost", problem.running_cost, "along"
    if problem.terminal_cost is not None:
        yield "terminal_cost", problem.terminal_cost, "end"
    if isinstance(problem.tf, Until):
        yield "the Until condition", problem.tf.fn, "end"  # type: ignore[misc]
    for index, item in enumerate(problem.constraints):
        along = isinstance(item, Path | Integral | PathChance)
        when = "along" if along else item.time if isinstance(item, At) else "end"
        yield constraint_label(index, item), item.fn, when


def _listing(layout: Layout, values: np.ndarray) -> str:
    return ", ".join(
        f"{name}={value:.6g}" for name, value in list(zip(layout.labels, values, strict=False))[:20]
    )


def _along_one(layout: Layout, values: Array, index: int, step: Array) -> Any:
    """The values with one moved. Only its name has a tangent, so no other's slope spreads to it."""
    name = next(name for name, span in layout.slices.items() if span.start <= index < span.stop)
    moved = layout.named(layout.unpack(values.at[index].add(step)))[name]
    return layout.bare(layout.named(layout.unpack(values)) | {name: moved})


def _fault(
    problem: Problem, fn: Function, along: bool, p: Any, samples: np.ndarray
) -> tuple[int, str] | None:
    """The first sample of (t, x, u) at which a value, a slope or a curvature is not finite."""
    states, controls = problem._states, problem._controls
    names, first_control = ["t", *states.labels, *controls.labels], 1 + states.size
    is_dynamics = fn is problem.dynamics
    outputs = states.labels if is_dynamics else [f"component {i}" for i in range(fn.result.size)]

    def moved(step: Array, at: Array, index: int) -> Array:
        t, x, u = at[0], states.unpack(at[1:]), controls.unpack(at[first_control:])
        if index >= first_control:
            u = _along_one(controls, at[first_control:], index - first_control, step)
        elif index > 0:
            x = _along_one(states, at[1:], index - 1, step)
        else:
            t += step
        result = fn(t, x, u, p) if along else fn(t, x, p)
        return states.pack(result) if is_dynamics else jnp.ravel(result)

    slope, inputs = jax.jacfwd(moved), [*range(1, min(len(names), _MOST_INPUTS)), 0]
    checks = [("the value", moved, 0)]
    checks += [(f"the derivative by {names[i]!r}", slope, i) for i in inputs]
    checks += [(f"the second derivative by {names[i]!r}", jax.jacfwd(slope), i) for i in inputs]
    for what, check, index in checks:
        values = np.asarray(jax.vmap(check, (None, 0, None))(0.0, samples, index))
        if (bad := np.argwhere(~np.isfinite(values))).size:
            sample, output = bad[0]
            part = f" for {outputs[output]!r}" if is_dynamics or len(outputs) > 1 else ""
            kind = "NaN" if np.isnan(values[sample, output]) else "infinite"
            return sample, f"{what}{part} is {kind}"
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
            where = _listing(states, at[1:])
            if along and controls.size:
                where += f", {_listing(controls, at[1 + states.size :])}"
            return f"In {label}, {fault[1]} at t={at[0]:.6g}, where {where}."
    if len(known) < len(samples):
        last = " at its start"
        if len(known):
            last = f" after t={known[-1, 0]:.6g}, where {_listing(states, known[-1, 1:])}"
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
