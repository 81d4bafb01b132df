"""`simulate`: reading the controls, and integrating one phase after another."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractSolver
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._analysis import ends, pasts, programs
from optctl._analysis.integration import PATIENCE, Law, SimulatedPhase, Simulation, integrate
from optctl._engine.arrays import Array, as_real, epsilon, join
from optctl._engine.trees import Boxed, Variables
from optctl._errors import ConvergenceWarning, ProblemError, warn
from optctl._jax import is_eager, own_conventions
from optctl._model.breaks.pulses import marks_of, with_marks
from optctl._model.breaks.scheduling import knot_count, scheduled
from optctl._model.phase import PhaseModel
from optctl._model.result import Result
from optctl._model.translate import translate
from optctl._numerics import stepping
from optctl._numerics.curve import Curve, spread
from optctl._problem import times, values
from optctl._problem.ensemble import Ensemble
from optctl._problem.markers import Lasting
from optctl._problem.phases import MultiPhase, stages_of
from optctl._problem.problem import Problem
from optctl._problem.stages import Stage, in_member, in_phase
from optctl._scaling.scales import scales_of
from optctl._solution.solution import Solution, unwrapped
from optctl._solution.views import check_chain, through_phases
from optctl._solve.rewrites.registers import with_registers
from optctl._solve.settings import check_problem
from optctl._solve.starts.guess import guess_shapes, make_start
from optctl._solve.starts.phases import by_phase
from optctl._tracing.function import Function, trace

_ROOM = 1024  # for breaks under a transformation; an eager call finds any number
_STEPS_PER_BREAK = 8  # beside `max_steps`, where there are more than that
_PAST_PIECES, _PAST_NODES = 32, np.linspace(0, 1, 6)  # of each step of the delays

Controls: TypeAlias = Mapping | Solution | Law | None


class PhasedSimulation(Simulation):
    """`simulation[name]` is one phase. `x` runs through them all, as that of a solution does."""

    _phases: tuple[SimulatedPhase, ...]
    _names: tuple[str, ...] = eqx.field(static=True)
    _parents: tuple[int | None, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Simulation:
        if name not in self._names:
            raise KeyError(f"There is no phase {name!r}, only {list(self._names)}.")
        return self._phases[self._names.index(name)]

    def x(self, t: ArrayLike) -> Variables:
        check_chain(self._names, self._parents)
        starts = [phase._clock[0] for phase in self._phases]
        return through_phases(self._phases, starts, self.tf, SimulatedPhase.x, t, raises=False)


class EnsembleSimulation(Simulation):
    """`simulation[name]` is one member."""

    _members: tuple[Simulation, ...]
    _names: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Simulation:
        if name not in self._names:
            raise KeyError(f"There is no member {name!r}, only {list(self._names)}.")
        return self._members[self._names.index(name)]

    def x(self, t: ArrayLike) -> Variables:
        raise ValueError(f"Each member has its own states, so pick one, as [{self._names[0]!r}].")


def _controls_by_phase(stages: list[Stage], controls: object) -> list[PyTree]:
    names = [stage.name for stage in stages]
    if isinstance(controls, Result) and controls.is_phased:
        if sorted(names) != sorted(controls.names):
            raise ProblemError(f"The solution has the phases {list(controls.names)}; pick one.")
        return [controls.parts[name] for name in names]
    if names == [""]:
        return [controls]
    if isinstance(controls, Law):
        return [controls[name] for name in names]

    def known(problem: Problem) -> list[str]:
        timing = ["duration" if isinstance(problem.tf, Lasting) else "tf"]
        own = [name for name in guess_shapes(translate(problem).spec) if name != "tf"]
        return own + timing * times.is_chosen(problem.tf)

    return list(by_phase(controls, {s.name: known(s.problem) for s in stages}, "controls").values())


def _continued(
    stage: Stage, before: Stage, end: ends.Reached, controls: PyTree
) -> tuple[Problem, PyTree]:
    """A later phase, from where the simulation of its parent ended."""
    problem, model = stage.problem, translate(stage.problem)
    known = controls.nominal._result if isinstance(controls, Law) else controls
    if isinstance(known, Result):
        design = model.spec.design.unpack(known.path.theta)
    else:
        design = model.spec.design.unpack(model.defaults.design)
        design |= {name: as_real(known[name]) for name in design if name in known}
    taken = ends.carried(stage, before, end, model.kernel.named_params(design))
    states = problem._states
    initial = states.bare(states.named(problem.initial) | taken)
    if isinstance(controls, Result):
        # A control keeps its place in the phase, wherever that now starts.
        controls = controls.with_path(controls.path.with_edges(controls.t - controls.t[0] + end.tf))
    return problem.replace(initial=initial, t0=end.tf, bounds=dict.fromkeys(states.names)), controls


def _with_breaks(model: PhaseModel, program: PyTree, theta: Array) -> PhaseModel:
    """Scheduled, with the breaks and the pulses of any controls that are functions of time too."""
    own, spec = model.kernel.integrands, model.spec
    given = (
        [fn for fn in program.values() if isinstance(fn, Function)]
        if isinstance(program, dict)
        else []
    )
    if given and not spec.steps:
        along = lambda t, x, u, p: join([fn(t) for fn in given])
        blank = model.arguments(
            model.locate(as_real(0)), *model.split(as_real(np.zeros(spec.variables)))
        )
        integrands = (*own, trace(along, "controls", "(t, x, u, p)", *blank))
        breaks = model.roughness.breaks or any(fn.program.graph for fn in given)
        signature = model.kernel.signature._replace(
            roughness=model.roughness._replace(breaks=breaks)
        )
        kernel = dataclasses.replace(model.kernel, signature=signature, integrands=integrands)
        model = dataclasses.replace(model, kernel=kernel)
    overtime = PATIENCE if spec.until else 1
    if is_eager() and (given or spec.p):
        start, end = model.start_time(theta) + np.array([0, overtime]) * model.duration(theta)
        model = with_marks(model, marks_of(model, start, end, theta[: spec.design.size]))
    model = scheduled(model, theta, None if is_eager() else _ROOM, overtime=overtime)
    return dataclasses.replace(model, kernel=dataclasses.replace(model.kernel, integrands=own))


def _simulated(
    problem: Problem, controls: object, tol: Array, solver: AbstractSolver, max_steps: int
) -> tuple[SimulatedPhase, ends.Reached]:
    model = translate(problem)
    if isinstance(problem.tf, Lasting) and isinstance(controls, dict) and "duration" in controls:
        controls = dict(controls)
        controls["tf"] = controls.get("t0", model.segments.t0) + controls.pop("duration")
    program, guess = programs.read(problem, model.spec, controls)
    # An algebraic variable is sought from its guess, which needs more of a mesh than the scales do.
    size = len(guess.t) - 1 if isinstance(guess, Result) and problem.algebraic else 8
    model, start = make_start(model, guess, size + len(model.segments.stops))
    model = _with_breaks(model, program, start.path.theta)
    if is_eager():
        max_steps += _STEPS_PER_BREAK * (knot_count(model) // _ROOM * _ROOM)
    with np.errstate(all="ignore"):
        model = model.scaled(scales_of(model, start))
    found, reached = integrate(model, start, Boxed.of(program), tol, solver, max_steps)
    if is_eager() and not found.success:
        cause = "the stopping condition was never reached, or " * model.spec.until
        cause += "an algebraic equation has no solution near its guess, or " * bool(
            problem.algebraic
        )
        warn(
            f"The simulation failed at t={float(found.tf):g}: {cause}the model is not finite, or "
            "is stiff and needs an implicit solver or a higher max_steps.",
            ConvergenceWarning,
        )
    if problem._levels():
        paid = programs.switching_cost(problem, program, found.tf)
        found = dataclasses.replace(found, cost=found.cost + paid)
    return found, reached.open()


def _with_delays(
    problem: Problem, controls: object, again: Callable[..., Simulation]
) -> Simulation:
    if isinstance(controls, Law):
        raise ProblemError("Give controls in time: a problem with delays takes no feedback law.")
    cut, states = problem._cut, problem._states
    assert cut is not None
    program, guess = programs.read(problem, translate(problem).spec, controls)
    if problem._dt is not None:
        found = again(with_registers(problem), guess)
        return dataclasses.replace(found, _states=states)  # type: ignore[call-arg]
    known, jumps = programs.held_in_time(problem, program)
    even = np.minimum(
        np.arange(_PAST_PIECES * cut.count + 1) * cut.step / _PAST_PIECES, cut.horizon
    )
    later = [
        each + lag * cut.step
        for _, starts in cut.holds
        for each in starts
        for lag in (0, *cut.lags)
    ]
    edges = problem.t0 + as_real(np.unique(np.minimum([*even, *later], cut.horizon).round(12)))
    values = translate(problem).defaults.x[0] + 0 * spread(edges, _PAST_NODES)[..., None]
    for left in reversed(range(pasts.sweeps(problem))):
        known |= pasts.of_curve(states, Curve.through(edges, _PAST_NODES, values))
        with warnings.catch_warnings(action="ignore") if left else contextlib.nullcontext():
            found = again(pasts.opened(problem, known, jumps), guess)
        assert isinstance(found, SimulatedPhase)
        values = found._flat(spread(edges, _PAST_NODES))[..., : states.size] if left else values
    return dataclasses.replace(found, _states=states + problem._algebraic)  # type: ignore[call-arg]


def _of_members(
    ensemble: Ensemble, controls: object, again: Callable[..., Simulation]
) -> Simulation:
    members, names = ensemble.members, ensemble._names
    if isinstance(controls, Result) and controls.is_phased:
        values.check_names(names, controls.names, "The ensemble", "member of the solution")
        given = controls.parts
    elif isinstance(controls, Mapping):
        known = {name: list(guess_shapes(translate(each).spec)) for name, each in members.items()}
        given = by_phase(controls, known, "controls", "member")
    else:
        given = dict.fromkeys(names, controls)  # type: ignore[arg-type]
    found = []
    for name, problem in members.items():
        with in_member(name):
            found.append(again(problem, given[name]))
    costs, tf, success = (
        jnp.stack([getattr(s, k) for s in found]) for k in ("cost", "tf", "success")
    )
    total = jnp.sum if not ensemble.worst else jnp.min if ensemble.maximize else jnp.max
    cost = total(costs * ensemble._weights)
    return EnsembleSimulation(cost, tf.max(), success.all(), tuple(found), names)


@own_conventions()
def simulate(
    problem: Problem | MultiPhase | Ensemble,
    controls: Controls = None,
    *,
    solver: AbstractSolver | None = None,
    tol: float | None = None,
    max_steps: int = 16384,
) -> Simulation:
    """Integrate the dynamics and the cost under given controls.

    Hard limits are not applied, soft ones, moves and switches are paid for, and noise is zero. A
    held control is sampled, and algebraic equations are solved at every step. The result can be
    differentiated in reverse mode.

    Args:
        problem: The model.
        controls: A guess, a `Solution` or a `feedback` law. A guess may also give free times and
            design parameters. What it leaves out takes its guess from the problem.
        solver: Any diffrax solver; an implicit one for stiff dynamics.
        tol: The relative accuracy of the integration.
        max_steps: The most steps of the integrator.

    Example:
        ```python
        slide = oc.examples.brachistochrone.problem
        path = oc.simulate(slide, {"theta": lambda t: t, "tf": 1.5})
        print(path.x(path.tf))
        ```
    """
    check_problem(problem)
    problem, again = (
        problem._current(),
        partial(simulate, solver=solver, tol=tol, max_steps=max_steps),
    )
    if isinstance(problem, Ensemble):
        return _of_members(problem, unwrapped(controls), again)
    if isinstance(problem, Problem) and problem.delays:
        return _with_delays(problem, unwrapped(controls), again)
    stages = stages_of(problem._nominal() if isinstance(problem, Problem) else problem)
    if problem._steps and not (solver is None and tol is None):
        raise ProblemError("Leave out solver and tol: Discrete dynamics take their own steps.")
    accuracy = values.scalar(epsilon() ** (2 / 3) if tol is None else tol, "tol")
    steps = values.whole_number(max_steps, "max_steps", 1, 10**7)
    found: list[SimulatedPhase] = []
    reached: list[ends.Reached] = []
    for stage, own in zip(stages, _controls_by_phase(stages, unwrapped(controls)), strict=True):
        with in_phase(stage.name):
            phase = stage.problem
            if stage.parent is not None:
                phase, own = _continued(stage, stages[stage.parent], reached[stage.parent], own)
            simulation, end = _simulated(phase, own, accuracy, stepping.adaptive(solver), steps)
        found.append(simulation)
        reached.append(end)
    cost = sum((each.cost for each in found), ends.cost(problem, stages, reached))
    for *_, item, excess in ends.soft_conditions(problem, stages, reached):
        cost = cost + (-1 if problem.maximize else 1) * ends.penalty(item, excess)
    if isinstance(problem, Problem):
        return dataclasses.replace(found[0], cost=cost)
    tf = jnp.stack([each.tf for each in found])
    success = jnp.stack([each.success for each in found])
    names, parents = zip(*((stage.name, stage.parent) for stage in stages), strict=True)
    return PhasedSimulation(cost, tf.max(), success.all(), tuple(found), names, parents)
