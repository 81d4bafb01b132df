"""What both searches over a basis share: the unknowns, the penalty and the verdict."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractSolver
from jaxtyping import PyTree

from optctl._engine.arrays import Array, as_real, epsilon, first_true, largest, select
from optctl._errors import Status
from optctl._methods.base import Method, Report
from optctl._methods.parametric.family import Bases, Family, groups
from optctl._methods.parametric.lagrangian import FIRST_WEIGHT, Conditions, Penalty
from optctl._methods.parametric.rollout import Setup, Simulator
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.spec import Spec
from optctl._model.trajectory import Start


class State(NamedTuple):
    z: Array  # the best unknowns under the present penalty
    search: PyTree
    penalty: Penalty
    setup: Setup
    status: Array


class Parametric(Method[PhaseModel]):
    """A search over the coefficients of a basis, in an augmented Lagrangian."""

    basis: eqx.AbstractVar[Bases]
    solver: eqx.AbstractVar[AbstractSolver]

    meshes: ClassVar[tuple[int, int]] = (24, 1536)
    starts_from: ClassVar = "coefficients"

    def check(self, spec: Spec) -> None:
        groups(self.basis, spec.controls, spec.states)

    def coefficients(self, solution: PyTree) -> dict[str | tuple[str, ...], PyTree]:
        """The coefficients of a solution by this method, by control; for a policy, its module."""
        spec = solution._result.spec
        return Family(self.basis, spec.controls, spec.states).named(
            solution.details["coefficients"]
        )

    def measure(self, simulator: Simulator, setup: Setup, z: Array) -> tuple[Array, Conditions]:
        rollout = simulator.integrate(setup, z)
        return rollout.cost, simulator.conditions(setup, z, rollout)

    def _begin(self, model: PhaseModel, start: Start) -> tuple[Setup, Array, Penalty]:
        simulator = Simulator(self.basis, self.solver, model)
        setup, z = simulator.begin(start)
        count = jax.eval_shape(lambda z: self.measure(simulator, setup, z)[1].values, z).size
        known = start.path.last[np.array(model.spec.end_columns, int)]
        multipliers = jnp.zeros(count).at[: len(known)].set(known)
        return setup, z, Penalty(multipliers, as_real(FIRST_WEIGHT), as_real(np.inf))

    def _judged(
        self,
        model: PhaseModel,
        state: State,
        cost: Array,
        conditions: Conditions,
        inner: Array,
        final: Array,
        tol: Array,
    ) -> tuple[State, Array, list]:
        """Update the penalty once its `inner` search is done, and succeed if that is `final`."""
        penalty = state.penalty
        misses = penalty.misses(conditions)
        bought = jnp.abs(jnp.sum(conditions.weights * penalty.estimate(conditions) * misses))
        met = largest(misses) <= jnp.minimum(tol, 2e-5 + 1e3 * epsilon())
        met &= bought <= tol * cost_size(cost)
        status = first_true(
            (~jnp.isfinite(cost + largest(misses)), Status.NOT_FINITE),
            (met & final, Status.SUCCESS),
            (largest(state.z) > 1e10, Status.UNBOUNDED),
            (
                inner & ~met & penalty.is_hopeless(conditions),
                jnp.where(largest(misses) > 1e-3, Status.INFEASIBLE, Status.STALLED),
            ),
            otherwise=Status.RUNNING,
        )
        update = inner & ~met & (status == Status.RUNNING)
        penalty = select(update, penalty.updated(conditions), penalty)
        record = [cost * model.cost_scale, largest(misses)]
        return state._replace(penalty=penalty, status=status), update, record

    def _details(self, model: PhaseModel, state: State, cost: Array) -> dict[str, Array]:
        return {}

    def _outcome(self, model: PhaseModel, state: State, multipliers: Array | None = None) -> Report:
        simulator, penalty = Simulator(self.basis, self.solver, model), state.penalty
        cost, conditions = self.measure(simulator, state.setup, state.z)
        own_start = lambda z: Parametric.measure(self, simulator, state.setup, z)[1].values
        count = jax.eval_shape(own_start, state.z).size
        multipliers = penalty.estimate(conditions) if multipliers is None else multipliers
        misses = penalty.misses(conditions)
        misses = jnp.max(misses.reshape(-1, count), axis=0) if count else misses
        details = self._details(model, state, cost)
        return simulator.report(state.setup, state.z, multipliers[:count], misses, details)

    def report(self, model: PhaseModel, state: State) -> Report:
        return self._outcome(model, state)
