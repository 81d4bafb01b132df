"""What a method supplies, and the one loop that runs them all."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, Literal, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from optctl._engine import control
from optctl._engine.arrays import Array, join, real, strongly_typed, xp
from optctl._engine.trees import Record
from optctl._errors import Status
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._model.trajectory import Start, Trajectory
from optctl._numerics.curve import Curve


class Report(NamedTuple):
    """What a method returns."""

    path: Trajectory
    violations: Float[Array, " columns"]  # how much each has to do with a failure
    details: dict[str, Array] = {}  # noqa: RUF012  (what only this method knows)
    status: ArrayLike = Status.SUCCESS  # of the checks that a converged path must still pass
    hamiltonian: Curve | None = None  # if the method knows it better than the curves of its path
    later: tuple[Trajectory, ...] = ()  # the paths of any phases after the first
    ends_cost: Array | float = 0.0  # which no path holds
    waived: Array | float = 0.0  # of dependent end conditions, which the mesh's error must explain
    excess: tuple[Array, ...] = ()  # of each phase: the most over each soft limit, at the points

    @property
    def paths(self) -> tuple[Trajectory, ...]:
        return self.path, *self.later

    @property
    def cost(self) -> Array:
        return xp.sum(join([*(path.cost for path in self.paths), self.ends_cost]))


M = TypeVar("M", Model, PhaseModel)


class Method(Record, Generic[M]):
    """A way to solve a `Model`. Its state is a named tuple of arrays with an integer `status`."""

    max_steps: ClassVar[int]
    # The columns of the history: the cost, the violation, the optimality, and then its own.
    records: ClassVar[tuple[str, ...]]
    # The mesh that an eager solve compiles for first, and the largest.
    meshes: ClassVar[tuple[int, int]] = (64, 4096)
    # What it needs of a guess: any path; controls that keep the states in hand when they are
    # integrated; the coefficients of a basis; or a converged path with its costates.
    starts_from: ClassVar[Literal["path", "controls", "coefficients", "solution"]] = "path"
    uses_derivatives: ClassVar[bool] = True

    def check(self, spec: Spec) -> None:
        """Raise `ProblemError`, naming another method, for a problem that this cannot take."""

    def first_try(self, spec: Spec) -> "Method | None":
        """A form of it that is quicker and less sure, which an eager solve tries first."""
        return None

    @property
    def is_brief(self) -> bool:
        """Whether an eager solve takes so few steps that optimising their code would not pay."""
        return False

    def subject(self, model: Model) -> M:
        """What the steps below take. Only the default method takes links, or several phases."""
        return model.phases[0]  # type: ignore[return-value]

    @abc.abstractmethod
    def begin(self, model: M, starts: Sequence[Start], tol: Array) -> PyTree: ...

    @abc.abstractmethod
    def step(self, model: M, state: PyTree, tol: Array, may_move: Array) -> tuple[PyTree, Array]:
        """Judge and record the iterate, and move on from it unless that ends the solve."""

    @abc.abstractmethod
    def report(self, model: M, state: PyTree) -> Report: ...

    @abc.abstractmethod
    def sensitive(self, model: M, state: PyTree) -> Report:
        """The report of a converged state, as a differentiable function of the model."""


def is_free_form(method: Method) -> bool:
    """Whether it seeks the best of all controls, rather than of a family."""
    return method.starts_from != "coefficients"


class HasStatus(Protocol):
    @property
    def status(self) -> Array: ...

    @property
    def _replace(self) -> Callable[..., Self]: ...


S = TypeVar("S", bound=HasStatus)


class Loop(NamedTuple, Generic[S]):
    state: S
    steps: Array  # the iterates judged so far
    history: Float[Array, "rows records"]


def blank_history(rows: int, records: int) -> Array:
    return xp.full((rows, records), np.nan, real())


def new_loop(state: S, valid: ArrayLike, rows: int, records: int) -> Loop[S]:
    status = xp.where(valid, state.status, Status.INVALID).astype(np.int32)
    steps = xp.zeros((), np.int32)
    return strongly_typed(Loop(state._replace(status=status), steps, blank_history(rows, records)))


def iterate(
    step: Callable[[S, Array], tuple[S, Array]],
    loop: Loop[S],
    max_steps: ArrayLike,
    pause_at: ArrayLike,
) -> Loop[S]:
    """Apply `step(state, may_move)` until the status is set or `pause_at` iterates are judged."""

    def body(loop: Loop[S]) -> Loop[S]:
        may_move = loop.steps < max_steps
        state, record = step(loop.state, may_move)
        at_limit = (state.status == Status.RUNNING) & ~may_move
        status = xp.where(at_limit, Status.STEP_LIMIT, state.status).astype(np.int32)
        # A history that is too short keeps its first rows and the latest.
        history = control.with_row(loop.history, record, loop.steps)
        return Loop(state._replace(status=status), loop.steps + 1, history)

    going = lambda loop: (loop.state.status == Status.RUNNING) & (loop.steps < pause_at)
    return control.while_loop(going, body, loop)
