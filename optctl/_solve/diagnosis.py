"""Finding out why an eager solve failed, in the user's names."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._accuracy import jumps
from optctl._engine.arrays import Array, is_traced, join, to_host
from optctl._engine.trees import Params
from optctl._errors import Status
from optctl._host.interpreter import interpreted
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.spec import STOP
from optctl._model.trajectory import Start
from optctl._nonsmooth.sites import described
from optctl._numerics.curve import spread
from optctl._numerics.radau import RADAU
from optctl._problem.layout import Layout
from optctl._solution.messages import jump_note
from optctl._solve.attempts import Inputs
from optctl._tracing.function import Function

_JUMP, _JUMP_SAMPLES = 0.2, 401  # this share of its range, from one sample to the next
_MOST_PLACES = 4
_MOST_INPUTS = 60  # each costs two derivatives


def _functions(model: PhaseModel) -> Iterator[tuple[str, Function, Array | str]]:
    """Each function's label, and when it is called: "along", "end", or at a time."""
    spec, kernel = model.spec, model.kernel
    yield "dynamics", kernel.dynamics, "along"
    if kernel.running_cost is not None:
        yield "running_cost", kernel.running_cost, "along"
    if kernel.terminal_cost is not None:
        yield "terminal_cost", kernel.terminal_cost, "end"
    for label, fn in zip(spec.integrals.names, kernel.integrands, strict=True):
        yield label, fn, "along"
    for label, row, along in zip(spec.own_rows, kernel.rows, kernel.signature.along, strict=True):
        own = getattr(row, "fn", row)
        if not isinstance(own, Function):
            continue
        time = model.times[spec.span(label).start]
        when = "along" if along else time if np.isfinite(time) else "end"
        yield "the Until condition" if label == STOP else label, own, when


def _listing(layout: Layout, values: np.ndarray) -> str:
    return ", ".join(
        f"{name}={value:.6g}" for name, value in list(zip(layout.labels, values, strict=False))[:20]
    )


def _along_one(layout: Layout, values: Array, index: int, step: Array) -> PyTree:
    """The values with one moved. Only its name has a tangent, so no other's slope spreads to it."""
    name = next(name for name, span in layout.slices.items() if span.start <= index < span.stop)
    moved = layout.named(layout.unpack(jnp.asarray(values).at[index].add(step)))[name]
    return layout.bare(layout.named(layout.unpack(values)) | {name: moved})


def _fault(
    model: PhaseModel, fn: Function, along: bool, p: Params, samples: np.ndarray
) -> tuple[int, str] | None:
    """The first sample of (t, x, u) at which a value, a slope or a curvature is not finite."""
    states, controls = model.spec.states + model.spec.algebraic, model.spec.controls
    names, first_control = ["t", *states.labels, *controls.labels], 1 + states.size
    is_dynamics = fn is model.kernel.dynamics
    size = sum(leaf.size for leaf in jax.tree.leaves(fn.result))
    outputs = states.labels if is_dynamics else [f"component {i}" for i in range(size)]

    def moved(step: Array, at: Array, index: int) -> Array:
        t, x, u = at[0], states.unpack(at[1:]), controls.unpack(at[first_control:])
        if index >= first_control:
            u = _along_one(controls, at[first_control:], index - first_control, step)
        elif index > 0:
            x = _along_one(states, at[1:], index - 1, step)
        else:
            t += step
        result = fn(t, x, u, p) if along else fn(t, x, p)
        return states.pack(result) if is_dynamics else join(jax.tree.leaves(result))

    def derivatives(at: Array, index: int) -> Array:
        slope, zero = jax.jacfwd(moved), jnp.zeros(())
        return jnp.stack([each(zero, at, index) for each in (moved, slope, jax.jacfwd(slope))])

    # NumPy runs each trace, so that a large model waits for no compilation.
    faults = []
    for index in [*range(1, min(len(names), _MOST_INPUTS)), 0]:
        values = interpreted(jax.vmap(partial(derivatives, index=index)))(samples).swapaxes(0, 1)
        # An infinite slope spreads to the other entries of its array as NaN.
        for is_nan, kind in enumerate((np.isinf, np.isnan)):
            faults += [
                (k, is_nan, index == 0, index, *at) for k, *at in np.argwhere(kind(values))[:1]
            ]
        if faults and min(faults)[:2] <= (1, 0):
            break
    if not faults:
        return None
    order, is_nan, _, index, sample, output = min(faults)
    what = ("the value", "the derivative", "the second derivative")[order]
    what += f" by {names[index]!r}" * bool(order)
    part = f" for {outputs[output]!r}" if is_dynamics or len(outputs) > 1 else ""
    return sample, f"{what}{part} is {'NaN' if is_nan else 'infinite'}"


def _not_finite(model: PhaseModel, result: Result) -> str:
    x, u = to_host((result.path.x, result.path.u))
    spec = model.spec
    states, controls = spec.states + spec.algebraic, spec.controls
    nodes = RADAU.nodes if result.method == "InteriorPoint" else RADAU.support
    times = spread(x.edges, nodes).reshape(-1, 1)
    parts = (
        x.at(nodes)[..., : spec.states.size],
        u.at(nodes)[..., spec.z],
        u.at(nodes)[..., : controls.size],
    )
    samples = np.hstack([times, *(part.reshape(len(times), part.shape[-1]) for part in parts)])
    # Interpolation leaves round-off where the iterate is exactly zero, which would hide a pole.
    samples[np.abs(samples) < 1e-14 * np.nanmax(np.abs(samples), axis=0, initial=0)] = 0
    known = samples[np.isfinite(samples).all(axis=1)]
    for label, fn, when in _functions(model) if len(known) else ():
        along = isinstance(when, str) and when == "along"
        row = -1 if isinstance(when, str) else np.abs(known[:, 0] - when).argmin()
        chosen = known if along else known[[row]]
        if fault := _fault(model, fn, along, result.params.open(), chosen):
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


def _broken_links(model: Model, result: Result) -> list[str]:
    """The functions of the ends are the suspects, where those of the phases are finite."""
    assert model.links
    links, phases, suspects = model.links, list(result.parts.values()), []
    for role, joint, phase in zip(links.roles, links.joints, phases, strict=True):
        where = f" of phase {role.name!r}" * bool(role.name)
        suspects += [label + where for label in joint.ends]
        if joint.jump is not None and role.parent is not None:
            spec, path = phases[role.parent].spec, to_host(phases[role.parent].path)
            x = spec.states.named(spec.states.unpack(path.x.coefficients[-1, -1]))
            x = spec.states.bare(x | spec.algebraic.unpack(path.u.coefficients[-1, -1, spec.z]))
            if not np.isfinite(
                join(jax.tree.leaves(joint.jump(phase.t[0], x, phase.params.open())))
            ).all():
                return [f"The jump{where} is not finite at t={float(phase.t[0]):.6g}."]
            suspects.append(f"the jump{where}")
    suspects += links.ends
    return [f"Look at the values and slopes of {', '.join(suspects)}."] if suspects else []


def _kinks(model: PhaseModel) -> list[str]:
    steps = [step for _, sites in model.kernel.rough_parts for step in sites.kinks + sites.jumps]
    places = list(dict.fromkeys(map(described, steps)))[:_MOST_PLACES]
    return [f"Smooth any kink, which is a likely cause: {'; '.join(places)}."] if places else []


def _jumping(model: PhaseModel, start: Start) -> list[str]:
    """The controls that jump in a start, other than from one bound to the other."""
    u = np.asarray(to_host(start.path.u)(np.linspace(0, 1, _JUMP_SAMPLES)))
    lo, hi = np.asarray(model.limits.along)[:, model.spec.u]
    size = _JUMP * np.ptp(u, axis=0)
    jumps = np.abs(np.diff(u, axis=0)).max(axis=0) > size
    inside = np.mean((u - lo > _JUMP * size) & (hi - u > _JUMP * size), axis=0) > _JUMP**2
    return [
        repr(name) for name in np.array(model.spec.labels[model.spec.u])[jumps & inside].tolist()
    ]


def _beyond_newton(inputs: Inputs, result: Result) -> Result:
    """For a method that failed from a converged path, and so met a limit of its own."""
    if names := _jumping(inputs.model.phases[0], inputs.starts[0]):
        limit = f"the jump of {', '.join(names)}, which is not from one bound to the other"
    else:
        limit = "a guess that is far off, or costates that are very unstable"
    stalled = dataclasses.replace(result, status=np.asarray(Status.STALLED, np.int32))
    result = stalled if names and result.status == Status.UNCONTROLLABLE else result
    return result.noting(f"Or use oc.InteriorPoint(): {result.method} cannot handle {limit}.")


def explained(inputs: Inputs, result: Result) -> Result:
    """With what can be added to the message of a failed solve."""
    status, known = int(result.status), result.notes
    for model, (name, phase) in zip(inputs.model.phases, result.parts.items(), strict=True):
        notes = [_not_finite(model, phase)] if status == Status.NOT_FINITE else []
        if status in (Status.STALLED, Status.STEP_LIMIT, Status.MESH_LIMIT):
            notes += _kinks(model)
        result = result.noting(
            *(f"{result.kind.title()} {name!r}: " * bool(name) + note for note in notes if note)
        )
        if result.is_ensemble and result.notes != known:
            break
    if status == Status.NOT_FINITE and inputs.model.links and result.notes == known:
        result = result.noting(*_broken_links(inputs.model, result))
    lost = status in (Status.STALLED, Status.NOT_FINITE, Status.UNCONTROLLABLE, Status.MESH_LIMIT)
    if lost and inputs.starts[0].warm and inputs.method.open().starts_from == "solution":
        return _beyond_newton(inputs, result)
    return result


def jump_notes(model: Model, result: Result | None = None) -> tuple[str, ...]:
    """Where the jumps are written: those at fault in a result, or else all."""
    if not any(phase.roughness.jumps for phase in model.phases):
        return ()
    if result is None or is_traced(result) or result.is_batch:
        return (jump_note([place for phase in model.phases for place in jumps.suspects(phase)]),)
    places = [
        place
        for phase, part in zip(model.phases, result.parts.values(), strict=True)
        for place in jumps.suspects(phase, np.asarray(part.violations)[: phase.spec.variables] > 0)
    ]
    return (jump_note(places),) * bool(result.status == Status.JUMP)
