"""The three methods as the user sees them."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from diffrax import AbstractSolver
from jaxtyping import PyTree

from optctl._engine.arrays import Array, epsilon
from optctl._errors import ProblemError, Status
from optctl._methods.base import Method, Report, is_free_form
from optctl._methods.indirect import extremals
from optctl._methods.indirect.arcs import Arcs, read_arcs, with_arcs, without_arcs
from optctl._methods.interior.constants import SAFETY
from optctl._methods.interior.method import InteriorPoint
from optctl._methods.interior.polish import with_collocation_derivatives
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._model.trajectory import Start
from optctl._numerics import stepping
from optctl._problem.values import whole_number

_DENSE_UNKNOWNS, _LEAST_SEGMENTS = 1024, 16  # a solve of that size takes some 30 ms
_TIGHTER, _ROUND_OFF = 1e-4, 1e3  # of tol for switching times, but at least these epsilons


class _State(NamedTuple):
    inner: PyTree  # of the method on the model with arcs
    arcs: Arcs
    status: Array


class _OnArcs(Method[PhaseModel]):
    """A method that reads the bang-bang arcs off its start, and corrects the switching times."""

    max_switches: eqx.AbstractVar[int]

    starts_from: ClassVar = "solution"

    def check(self, spec: Spec) -> None:
        for label in spec.of_kind("At"):
            raise ProblemError(
                f"Use oc.InteriorPoint(): {type(self).__name__} cannot take {label}."
            )
        if not spec.m:
            raise ProblemError(f"Use oc.InteriorPoint(): {type(self).__name__} needs a control.")

    @abc.abstractmethod
    def _begin(self, model: PhaseModel, start: Start, tol: Array) -> PyTree: ...

    @abc.abstractmethod
    def _step(self, model: PhaseModel, state: PyTree, tol: Array, may_move: Array) -> tuple: ...

    @abc.abstractmethod
    def _report(self, model: PhaseModel, state: PyTree) -> Report: ...

    def _sensitive(self, model: PhaseModel, state: PyTree) -> Report:
        return with_collocation_derivatives(model, self._report(model, state))

    def _first_status(self, model: PhaseModel, arcs: Arcs) -> Array:
        return arcs.refusal

    def begin(self, model: PhaseModel, starts: Sequence[Start], tol: Array) -> _State:
        arcs, start = read_arcs(model, starts[0], self.max_switches)
        inner = self._begin(with_arcs(model, arcs), start, tol)
        return _State(inner, arcs, self._first_status(model, arcs))

    def step(
        self, model: PhaseModel, state: _State, tol: Array, may_move: Array
    ) -> tuple[_State, Array]:
        inner, record = self._step(with_arcs(model, state.arcs), state.inner, tol, may_move)
        return _State(inner, state.arcs, inner.status), record

    def report(self, model: PhaseModel, state: _State) -> Report:
        model = with_arcs(model, state.arcs)
        return without_arcs(model, state.arcs, self._report(model, state.inner))

    def sensitive(self, model: PhaseModel, state: _State) -> Report:
        model = with_arcs(model, state.arcs)
        return without_arcs(model, state.arcs, self._sensitive(model, state.inner))


class _Extremal(_OnArcs):
    solver: AbstractSolver = eqx.field(static=True)
    segments: int | None = eqx.field(static=True)
    max_switches: int = eqx.field(static=True)
    linearised: eqx.AbstractClassVar[bool]

    max_steps: ClassVar[int] = 100
    records: ClassVar[tuple[str, ...]] = ("cost", "violation", "optimality", "step")
    meshes: ClassVar[tuple[int, int]] = (32, 2048)

    def __init__(
        self,
        solver: AbstractSolver | None = None,
        *,
        segments: int | None = None,
        max_switches: int = 6,
    ) -> None:
        self.solver = stepping.prepared(solver, diffrax.Dopri8)
        self.segments = None if segments is None else whole_number(segments, "segments", 1, 1000)
        self.max_switches = whole_number(max_switches, "max_switches", 0, 200)

    def _scheme(self, model: PhaseModel) -> extremals.Scheme:
        most = max(_LEAST_SEGMENTS, _DENSE_UNKNOWNS // (2 * model.spec.n))
        return extremals.Scheme(self.solver, self.segments or most, self.linearised)

    def _begin(self, model: PhaseModel, start: Start, tol: Array) -> extremals.State:
        return extremals.begin(model, start)

    def _step(self, model: PhaseModel, state: PyTree, tol: Array, may_move: Array) -> tuple:
        return extremals.step(self._scheme(model), model, state, tol)

    def _report(self, model: PhaseModel, state: PyTree) -> Report:
        return extremals.report(self._scheme(model), model, state)


class Shooting(_Extremal):
    """The neighbouring-extremal method: damped Newton on the unknown initial costates.

    Autodiff writes the costate equations and the transversality conditions, and the control
    minimises the Hamiltonian within its bounds. Use it to polish a smooth or bang-bang solution to
    ten digits. It finds a stationary path; `verify` says whether that is a minimum. Unless the
    guess is a `Solution`, `InteriorPoint` supplies one. It refuses singular arcs and active path
    limits.

    From McIntyre, NASA CR-1012 (1968), sections 2.3.3, 2.4.3 and 2.5.2.

    Args:
        solver: A diffrax solver, `Dopri8` unless given, which takes five steps in each interval.
        segments: 1 for single shooting; more keeps an unstable problem in hand. By default each
            interval is a segment, as far as a dense solve for their starts stays quick.
        max_switches: The most switches that the bang-bang controls may have, all together.

    Example:
        ```python
        exact = oc.solve(oc.examples.brachistochrone.problem, oc.Shooting(), intervals=16)
        ```
    """

    linearised: ClassVar[bool] = False


class Quasilinearization(_Extremal):
    """Newton's method on the whole path: each step solves the linearised boundary-value problem.

    It has the conditions, arguments and limits of `Shooting`. Its iterates need not obey the
    dynamics, so it is the one to try when the guess is a good path with poor costates.

    From McIntyre, NASA CR-1012 (1968), sections 2.3.2, 2.4.4 and 2.5.4.

    Args:
        solver: As for `Shooting`.
        segments: As for `Shooting`.
        max_switches: As for `Shooting`.

    Example:
        ```python
        slide = oc.examples.brachistochrone.problem
        exact = oc.solve(slide, oc.Quasilinearization(), intervals=16)
        ```
    """

    linearised: ClassVar[bool] = True


class SwitchingTimes(_OnArcs):
    """Optimise the switching times of bang-bang controls, with any smooth controls beside them.

    It reads the order of the arcs off the guess, pins each bang-bang control to its bound on each
    arc, and checks the sign of the switching function afterwards. Use it for exact switching times,
    which `solution.switches` lists. Unless the guess is a `Solution`, `InteriorPoint` supplies one.

    From McIntyre, NASA CR-1012 (1968), section 2.5.

    Args:
        method: What corrects the times: `InteriorPoint()`, or `SteepestDescent()` as in 2.5.3.
        max_switches: The most switches there may be, of all controls together.

    Example:
        ```python
        landing = oc.examples.moon_landing
        solution = oc.solve(landing.problem, oc.SwitchingTimes(), intervals=16)
        print(solution.switches)
        ```
    """

    method: Method
    max_switches: int = eqx.field(static=True)

    meshes: ClassVar[tuple[int, int]] = (64, 4096)

    def __init__(self, method: Method | None = None, *, max_switches: int = 10) -> None:
        self.method = InteriorPoint() if method is None else method
        if (
            not isinstance(self.method, Method)
            or isinstance(self.method, _OnArcs)
            or not is_free_form(self.method)
        ):
            raise ProblemError(
                f"SwitchingTimes takes InteriorPoint() or SteepestDescent(), not {method!r}."
            )
        self.max_switches = whole_number(max_switches, "max_switches", 0, 200)

    @property
    def max_steps(self) -> int:  # type: ignore[override]
        return self.method.max_steps

    @property
    def records(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.method.records

    def _tightened(self, model: PhaseModel, tol: Array) -> Array:
        """A switching time is good only to the square root of the cost, where steps are cheap."""
        if not isinstance(self.method, InteriorPoint):
            return tol
        switches = model.segments.knots[1] < 1
        return jnp.where(switches, jnp.maximum(_TIGHTER * tol, _ROUND_OFF * epsilon()), tol)

    def _first_status(self, model: PhaseModel, arcs: Arcs) -> Array:
        # The direct methods can hold a path limit, unless it adds an arc to a linear control.
        harmless = (arcs.refusal == Status.ACTIVE_LIMIT) & ~jnp.any(model.affine | (arcs.pins != 0))
        return jnp.where(harmless, Status.RUNNING, arcs.refusal)

    def _subject(self, phase: PhaseModel) -> Model | PhaseModel:
        return self.method.subject(Model((phase,)))

    def _begin(self, model: PhaseModel, start: Start, tol: Array) -> PyTree:
        return self.method.begin(self._subject(model), [start], self._tightened(model, tol))

    def _step(self, model: PhaseModel, state: PyTree, tol: Array, may_move: Array) -> tuple:
        state, record = self.method.step(
            self._subject(model), state, self._tightened(model, tol), may_move
        )
        if isinstance(self.method, InteriorPoint):
            # The extra digits are worth trying for, but not worth a failure.
            suffices = (state.status == Status.STALLED) & jnp.all(record[1:3] <= tol / SAFETY)
            state = state._replace(status=jnp.where(suffices, Status.SUCCESS, state.status))
        return state, record

    def _report(self, model: PhaseModel, state: PyTree) -> Report:
        return self.method.report(self._subject(model), state)

    def _sensitive(self, model: PhaseModel, state: PyTree) -> Report:
        return self.method.sensitive(self._subject(model), state)
