"""The search that needs no derivatives."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractSolver

from optctl._engine.arrays import Array, as_real, finite, select
from optctl._engine.trees import Numbers
from optctl._errors import ProblemError, Status
from optctl._methods.base import Report
from optctl._methods.parametric.bases import Basis
from optctl._methods.parametric.extrem import Search
from optctl._methods.parametric.family import Bases, as_basis
from optctl._methods.parametric.rollout import Simulator
from optctl._methods.parametric.search import Parametric, State
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.spec import Spec
from optctl._model.trajectory import Start
from optctl._numerics import stepping
from optctl._problem import values


class _Stages(NamedTuple):
    search: Search
    precision: Array  # to which the present search goes
    evaluations: Array
    failures: Array


class DirectSearch(Parametric):
    """Jacob's EXTREM over the coefficients of a basis, with no derivatives.

    Use it for a control that a pilot or a simple controller must fly, for a model with jumps, for
    a `BlackBox`, or in `minimize`. It suits up to about thirty unknowns. A control saturates at its
    bounds, a trial outside the bounds of `tf` or of a parameter is never integrated, and one that
    gives NaN is rejected. The answer is the best of the family, not of all controls.

    From Jacob, NASA TM X-62,086 (1972).

    Args:
        basis: One of `optctl.bases`, or a dict of them by control; eight Legendre terms by default.
        step: The first probe: 0.2 of each scale, or 1 in `minimize`, unless given.
        max_evaluations: The budget of simulations or of function values.
        solver: A diffrax solver, which takes three steps in each interval.
        search: `"cobyqa"` has SciPy's COBYQA search instead, for a `BlackBox` or in `minimize`.

    Example:
        ```python
        method = oc.DirectSearch(oc.bases.Legendre(2))
        solution = oc.solve(oc.examples.brachistochrone.problem, method, intervals=8)
        print(method.coefficients(solution))
        ```
    """

    basis: Bases
    step_size: Array | None
    max_evaluations: Array
    solver: AbstractSolver = eqx.field(static=True)
    search: str = eqx.field(static=True)

    uses_derivatives: ClassVar[bool] = False
    max_steps: ClassVar[int] = 10000
    records: ClassVar[tuple[str, ...]] = (
        "cost",
        "violation",
        "optimality",
        "penalty",
        "evaluations",
    )

    def __init__(
        self,
        basis: Basis | eqx.Module | Mapping | None = None,
        *,
        step: Numbers | None = None,
        max_evaluations: int = 500_000,
        solver: AbstractSolver | None = None,
        search: str = "extrem",
    ) -> None:
        if search not in ("extrem", "cobyqa"):
            raise ProblemError(f"search must be 'extrem' or 'cobyqa', not {search!r}.")
        self.basis, self.solver, self.search = as_basis(basis), stepping.prepared(solver), search
        self.step_size = None if step is None else values.number(step, "step")
        if values.exceeds(0, self.step_size, or_equals=True):
            raise ProblemError(f"step must be positive, not {step}.")
        self.max_evaluations = np.asarray(
            values.whole_number(max_evaluations, "max_evaluations", 1, 2**31 - 1), np.int32
        )

    def check(self, spec: Spec) -> None:
        super().check(spec)
        if self.search != "extrem":
            raise ProblemError(
                "Only search='extrem' is compiled; 'cobyqa' is for a BlackBox or minimize."
            )

    def first_step(self, otherwise: float = 0.2) -> Array:
        return as_real(otherwise) if self.step_size is None else self.step_size

    def begin(self, model: PhaseModel, starts: Sequence[Start], tol: Array) -> State:
        setup, z, penalty = self._begin(model, starts[0])
        search = Search.at(z, self.first_step() * jnp.where(starts[0].warm, 0.05, 1))
        precision = jnp.where(len(penalty.multipliers) > 0, 1e-3, 0.0)
        stages = _Stages(search, precision, evaluations=jnp.int32(0), failures=jnp.int32(0))
        return State(z, stages, penalty, setup, jnp.int32(Status.RUNNING))

    def step(
        self, model: PhaseModel, state: State, tol: Array, may_move: Array
    ) -> tuple[State, Array]:
        """One stage."""
        simulator, setup = Simulator(self.basis, self.solver, model), state.setup
        box = simulator.box[:, : simulator.searched]

        def merit(z: Array) -> Array:
            cost, conditions = self.measure(simulator, setup, z)
            return cost + state.penalty.cost(conditions)

        def probe(carry: tuple[_Stages, Array]) -> tuple[_Stages, Array]:
            (search, precision, evaluations, failures), z = carry[0], carry[0].search.extrem.trial
            constants = z[simulator.family.size :]
            inside = jnp.all(((box[0] <= constants) & (constants <= box[1])) | (box[0] == box[1]))
            value = jax.lax.cond(inside, merit, lambda z: jnp.full((), jnp.inf, z.dtype), z)
            search = search.told(value, jnp.maximum(precision, allowed))
            failed = inside & ~jnp.isfinite(value)
            stages = _Stages(search, precision, evaluations + inside, failures + failed)
            extrem = search.extrem
            pause = search.done | extrem.is_between_stages | ~jnp.isfinite(extrem.best)
            return stages, ~pause & (stages.evaluations < self.max_evaluations)

        allowed = tol * cost_size(finite(state.search.search.extrem.best, 1.0))
        stages = jax.lax.while_loop(lambda carry: carry[1], probe, (state.search, may_move))[0]
        extrem, done = stages.search.extrem, stages.search.done
        state = state._replace(z=extrem.best_x)
        cost, conditions = self.measure(simulator, setup, state.z)
        state, update, record = self._judged(
            model, state, cost, conditions, done, done & (stages.precision <= allowed), tol
        )
        # Under a new penalty the optimum moves by about the miss, and is worth its square.
        miss = record[1]
        worth = 0.01 * state.penalty.weight * miss**2
        precision = jnp.where(update, 0.3 * jnp.minimum(stages.precision, worth), 0)
        again = stages._replace(
            search=Search.at(state.z, jnp.clip(10 * miss, 1e-3, 0.05)), precision=precision
        )
        spent = (state.status == Status.RUNNING) & (stages.evaluations >= self.max_evaluations)
        state = state._replace(
            search=select(done, again, stages),
            status=jnp.where(spent, Status.STEP_LIMIT, state.status),
        )
        gain = finite(extrem.stage_values[1] - extrem.best) / cost_size(cost)
        return state, jnp.stack([*record, gain, state.penalty.weight, stages.evaluations])

    def _details(self, model: PhaseModel, state: State, cost: Array) -> dict[str, Array]:
        return {"evaluations": state.search.evaluations, "failures": state.search.failures}

    def sensitive(self, model: PhaseModel, state: State) -> Report:
        raise ProblemError(
            "Use oc.Optax to differentiate a solve over a basis: DirectSearch "
            "does not find a stationary point."
        )
