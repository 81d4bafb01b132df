"""What a method supplies, and the one loop that runs them all."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from optctl._canonical.model import Model
from optctl._canonical.spec import Spec
from optctl._canonical.trajectory import Start, Trajectory
from optctl._errors import Status
from optctl._numerics.arrays import Array, Record, strongly_typed
from optctl._numerics.curve import Curve


class Report(NamedTuple):
    """What a method returns."""

    path: Trajectory
    violations: Array  # for each column, how much it has to do with a failure
    details: dict[str, Any] = {}  # noqa: RUF012  (what only this method knows)
    status: Array = Status.SUCCESS  # of the checks that a converged path must still pass
    hamiltonian: Curve | None = None  # if the method knows it better than the curves of its path


class Method(Record):
    """A way to solve a `Model`. Its state is any pytree of arrays with an integer `status`."""

    max_steps: ClassVar[int]
    # The columns of the history: the cost, the violation, the optimality, and then its own.
    records: ClassVar[tuple[str, ...]]
    # The first mesh of an eager solve, and the largest.
    meshes: ClassVar[tuple[int, int]] = (64, 4096)
    # Whether it seeks the best of all controls, rather than of a family.
    free_form: ClassVar[bool] = True

    # Whether an eager solve that fails should try it from other starts.
    retries: ClassVar[bool] = False
    # Whether its first path is that of the guessed controls, whatever states were guessed.
    flies_guess: ClassVar[bool] = False
    # Whether Ctrl-C returns the iterate, for a later solve to go on from.
    resumable: ClassVar[bool] = False
    # Roughly the time of one step, over that of an interior-point iteration.
    effort: ClassVar[int] = 5

    def check(self, spec: Spec) -> None:
        """Raise `ProblemError`, naming another method, for a problem that this cannot take."""

    def given(self, spec: Spec, guess: Any) -> "Method":
        """This method, with what it can use of a guess beyond its path."""
        return self

    def starter(self) -> "Method | None":
        """A method that turns a naive guess into one that this method can start from."""
        return None

    def adapt(self, model: Model, start: Start) -> tuple[Model, Start]:
        """The model and the start that the other functions work on."""
        return model, start

    @abc.abstractmethod
    def begin(self, model: Model, start: Start, tol: Array) -> Any: ...

    @abc.abstractmethod
    def step(self, model: Model, state: Any, tol: Array, may_move: Array) -> tuple[Any, Array]:
        """Judge and record the iterate, and move on from it unless that ends the solve."""

    @abc.abstractmethod
    def report(self, model: Model, state: Any) -> Report:
        """The iterate, on the model as it was before `adapt`."""

    @abc.abstractmethod
    def sensitive(self, model: Model, state: Any) -> Report:
        """The report of a converged state, as a differentiable function of the model."""


class Loop(NamedTuple):
    state: Any
    steps: Array  # the iterates judged so far
    history: Array


def new_loop(state: Any, valid: Array, rows: int, records: int) -> Loop:
    status = jnp.where(valid, state.status, Status.INVALID).astype(jnp.int32)
    history = jnp.full((rows, records), jnp.nan)
    return strongly_typed(Loop(state._replace(status=status), jnp.int32(0), history))


def iterate(step: Any, run: Loop, max_steps: Array, pause_at: Array) -> Loop:
    """Apply `step(state, may_move)` until the status is set or `pause_at` iterates are judged."""

    def body(run: Loop) -> Loop:
        may_move = run.steps < max_steps
        state, record = step(run.state, may_move)
        at_limit = (state.status == Status.RUNNING) & ~may_move
        status = jnp.where(at_limit, Status.STEP_LIMIT, state.status).astype(jnp.int32)
        # A history that is too short keeps its first rows and the latest.
        history = jax.lax.dynamic_update_index_in_dim(run.history, record, run.steps, 0)
        return Loop(state._replace(status=status), run.steps + 1, history)

    return jax.lax.while_loop(
        lambda run: (run.state.status == Status.RUNNING) & (run.steps < pause_at), body, run
    )
