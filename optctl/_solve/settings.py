"""The arguments of a solve, checked."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._engine.arrays import Array, is_traced, padded, xp
from optctl._errors import ProblemError
from optctl._jax import is_eager
from optctl._methods.base import Method
from optctl._methods.interior.method import InteriorPoint
from optctl._model.breaks.scheduling import knot_count
from optctl._model.ensemble import EnsembleModel
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._problem import values
from optctl._problem.ensemble import Statement
from optctl._problem.phases import MultiPhase
from optctl._problem.stages import in_phase
from optctl._problem.values import tolerance, whole_number
from optctl._solve.starts.phases import by_phase, knots_of_members
from optctl._solve.watching.watch import Watch

MAX_INTERVALS = 1_000_000
MAX_STEPS = 10_000_000
MAX_BYTES = 32 * 2**30
MAX_SHARED = 6200  # unknowns, whose factorisation then takes seconds
_KEPT_SWEEPS = 6  # arrays as large as the response of all stages to all of those
_DEFAULT = InteriorPoint()
_FEW_STEPS = 100
_EXCESS_PER_TOL = 5.0  # half of what `verify` allows
_CORRELATED_TOL = 1e-4  # its double integral converges only with the square of the mesh


class Options(NamedTuple):
    """As the user gave them."""

    method: Method | None = None
    tol: ArrayLike | None = None
    max_steps: int | None = None
    intervals: int | None = None
    throw: bool = False
    progress: bool = False
    scales: Mapping[str, ArrayLike] | None = None
    compile: bool | None = None
    rows: int | None = None  # of the history, where a batch or a plan has its own
    path_tol: float | None = None
    watch: Watch | None = None


class Settings(NamedTuple):
    method: Method
    tol: Array
    max_steps: int
    path_tol: float | None = None

    @property
    def allowed_excess(self) -> float:
        """Of a path limit between the points."""
        return self.path_tol or _EXCESS_PER_TOL * float(self.tol)

    @property
    def wants_iterates(self) -> bool:
        """Whether the limit on steps is so low that the user is after the iterate that it gives."""
        return self.max_steps < _FEW_STEPS

    @property
    def rows(self) -> int:
        """The length of the history, which a lower step limit leaves as it is, to share code."""
        return min(max(self.max_steps, self.method.max_steps), 20_000) + 1


def check_problem(problem: object) -> None:
    if not isinstance(problem, Statement):
        raise ProblemError(
            f"The first argument must be an oc.Problem, not {type(problem).__name__}."
        )


def implied_intervals(problem: Statement, given: int | None) -> int | None:
    steps = problem._steps
    if steps and given not in (None, steps):
        raise ProblemError(f"Leave out intervals: Discrete makes this problem {steps} steps long.")
    return steps or given


def refuse_extensions(problem: Statement, caller: str, remedy: str) -> None:
    """For a method or an analysis that takes one phase of ordinary equations."""
    check_problem(problem)
    if parts := problem._extensions():
        raise ProblemError(f"{remedy}: {caller} cannot take {parts[0]}.")


def refuse_branches(problem: MultiPhase, caller: str, remedy: str) -> None:
    """For what takes the phases from some time on, and so knows nothing of those before."""
    is_chain = all(stage.parent == index for index, stage in enumerate(problem._stages()[1:]))
    if problem.constraints or problem.ends_cost or not is_chain:
        raise ProblemError(f"{remedy}: {caller} cannot take phases with branches or linked ends.")


def _for_correlated_noise(options: Options) -> Options:
    from optctl._methods.steepest.method import SteepestDescent

    method = SteepestDescent() if options.method is None else options.method
    if not isinstance(method, SteepestDescent):
        raise ProblemError(
            f"Use oc.SteepestDescent(): {type(method).__name__} cannot take CorrelatedNoise."
        )
    default = max(_CORRELATED_TOL, float(tolerance(None)))
    return options._replace(method=method, tol=default if options.tol is None else options.tol)


def check_compile(compile: object, method: Method | None) -> None:
    if not isinstance(compile, bool | None):
        raise ProblemError(f"compile must be True, False or None, not {compile!r}.")
    if compile is False and not isinstance(method, InteriorPoint | None):
        raise ProblemError(f"Leave out compile=False: {type(method).__name__} is always compiled.")


def positive(value: ArrayLike | None, name: str) -> float | None:
    if value is None:
        return None
    if is_traced(value) or not float(number := values.scalar(value, name)) > 0:
        raise ProblemError(f"{name} must be a positive number that is not traced, but is {value}.")
    return float(number)


def refuse_eager_options(options: Options) -> None:
    if options.throw or options.progress:
        raise ProblemError(
            "Read solution.success under jit, vmap, grad or scan: throw and progress need an eager "
            "call."
        )


def read_settings(spec: Spec, options: Options) -> Settings:
    options = _for_correlated_noise(options) if spec.whole_path else options
    method, tol, max_steps, intervals, *_ = options
    method = _DEFAULT if method is None else method
    if not isinstance(method, Method):
        raise ProblemError(
            f"method must be an instance such as oc.InteriorPoint(), not {method!r}."
        )
    check_compile(options.compile, method)
    if not is_eager():
        refuse_eager_options(options)
        if intervals is None:
            raise ProblemError("Pass intervals=N under jit or scan: the mesh cannot grow there.")
    if intervals is not None:
        whole_number(intervals, "intervals", 1, MAX_INTERVALS)
    steps = (
        method.max_steps
        if max_steps is None
        else whole_number(max_steps, "max_steps", 0, MAX_STEPS)
    )
    method.check(spec)
    return Settings(method, tolerance(tol), steps, options.path_tol)


def with_stated_scales(model: Model, scales: Mapping[str, PyTree] | None) -> Model:
    if scales is None:
        return model
    if not model.names[0]:
        return model.mapped(lambda phase: _with_own_scales(phase, scales))
    if isinstance(model, EnsembleModel):
        names = [name for phase in model.phases for name in phase.spec.named_columns]
        values.check_names(scales, names, "scales", "state, control, free parameter or constraint")
        own = lambda spec: {name: scales[name] for name in scales if name in spec.named_columns}
        return model.mapped(lambda phase: _with_own_scales(phase, own(phase.spec)))
    known = {k: list(p.spec.named_columns) for k, p in zip(model.names, model.phases, strict=True)}
    phases = []
    for phase, (name, own) in zip(
        model.phases, by_phase(scales, known, "scales").items(), strict=True
    ):
        with in_phase(name):
            phases.append(_with_own_scales(phase, own))
    return dataclasses.replace(model, phases=tuple(phases))


def _with_own_scales(model: PhaseModel, scales: Mapping[str, ArrayLike]) -> PhaseModel:
    scales = model.spec.controls.flat(model.spec.states.flat(scales))
    if not isinstance(scales, Mapping):
        raise ProblemError(f"scales must be a dict of sizes by name, not {scales!r}.")
    known = model.spec.named_columns
    values.check_names(scales, known, "scales", "state, control, free parameter or constraint")
    stated = model.stated_scales
    for name, given in scales.items():
        size, (span, shape) = values.number(given, f"scales[{name!r}]"), known[name]
        values.check_fits(size, shape, f"scales[{name!r}]")
        if values.exceeds(0, size, or_equals=True):
            raise ProblemError(f"scales[{name!r}] must be positive, but is {size}.")
        stated = stated + padded(
            xp.broadcast_to(size, shape).ravel(), span.start, len(stated) - span.stop
        )
    return dataclasses.replace(model, stated_scales=stated)


def working_bytes(model: Model, intervals: int) -> int:
    """Roughly the memory of one solve, most of which is the factors."""
    return 8 * intervals * len(model.names) * (40 * model.spec.variables * model.spec.columns + 200)


def most_stops(model: Model) -> int:
    return max(phase.segments.stops.shape[-1] for phase in model.phases)


def most_knots(model: Model) -> int:
    """In an eager call."""
    if isinstance(model, EnsembleModel) and model.roster.controls:
        return len(knots_of_members(model)) - 2
    return max(map(knot_count, model.phases))


def most_shared_intervals(model: Model) -> int:
    """The system of the shared controls is dense, and each member's part of it is kept."""
    if not (isinstance(model, EnsembleModel) and model.roster.controls):
        return MAX_INTERVALS
    spec = model.phases[0].spec
    each = len(model.shared_columns(spec)[0]) * (1 if spec.steps else 3)
    stage = model.spec.variables + 3 * model.spec.m
    by_memory = (MAX_BYTES / (8 * model.members * each * (each + _KEPT_SWEEPS * stage))) ** 0.5
    return int(min(by_memory, MAX_SHARED / each))


def check_size(model: Model, intervals: int) -> None:
    if intervals <= most_stops(model):
        raise ProblemError(f"intervals must exceed the number of At times, {most_stops(model)}.")
    if isinstance(model, EnsembleModel) and intervals > most_shared_intervals(model):
        raise ProblemError(
            f"Use fewer intervals: with these shared controls and members, the limit is "
            f"{most_shared_intervals(model):,}."
        )
    if (needed := working_bytes(model, intervals)) > MAX_BYTES:
        raise ProblemError(
            f"Use fewer intervals or states: {intervals:,} intervals of "
            f"{model.spec.variables} variables "
            f"need about {np.ceil(needed / 2**30):.0f} GiB, past the "
            f"limit of {MAX_BYTES // 2**30} GiB."
        )
