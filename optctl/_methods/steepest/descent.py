"""One step: integrate the trial, judge it against its prediction, and plan the next."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractSolver

from optctl._engine import control
from optctl._engine.arrays import Array, epsilon, join, largest, real, select
from optctl._errors import Status
from optctl._methods.base import Method
from optctl._methods.steepest import functionals, projection, sweep
from optctl._methods.steepest.functionals import Influence, Measured, Penalty
from optctl._methods.steepest.judgement import (
    Outlook,
    concluded,
    judged,
    next_length,
    next_price,
)
from optctl._methods.steepest.metric import Metric
from optctl._methods.steepest.projection import Active, Linear, Memory
from optctl._methods.steepest.state import (
    FIRST_WEIGHTS,
    Counts,
    Guide,
    Nominal,
    State,
    bounds,
    flat,
    unflat,
)
from optctl._methods.steepest.sweep import Choice, Feedback, Rollout
from optctl._model.phase import PhaseModel, cost_size
from optctl._model.trajectory import Start
from optctl._numerics.curve import Curve, bernstein, blend, spread
from optctl._numerics.dense import matvec, vecmat
from optctl._numerics.radau import RADAU
from optctl._transcription.collocation import MIX

_THIRDS = np.linspace(0, 1, 3)


class Tuning(Method[PhaseModel]):
    """What the iteration reads of a `SteepestDescent`."""

    solver: AbstractSolver = eqx.field(static=True)
    directions: str = eqx.field(static=True)
    dP: Array
    weight: Callable | None = eqx.field(static=True)
    sobolev: float = eqx.field(static=True)
    corrections: int | tuple[Callable, ...] = eqx.field(static=True)
    max_time_change: Array
    max_integration_steps: int = eqx.field(static=True)

    def correction_shapes(self, tau: Array) -> Array:
        if isinstance(self.corrections, int):
            return bernstein(self.corrections - 1, tau)
        return jnp.stack(
            [jax.vmap(lambda t, fn=fn: fn(t) + 0 * t)(tau) for fn in self.corrections], -1
        )


class Descent(NamedTuple):
    """The iteration, for one model and the settings of a `SteepestDescent`."""

    method: Tuning
    model: PhaseModel
    tol: Array

    def integrate(
        self, state: State, choice: Array, to_event: Array, feedback: Feedback | None = None
    ) -> Rollout:
        accuracy = jnp.clip(1e-3 * self.tol, 100 * epsilon(), 1e-7)
        capacity = 6 * len(state.edges) + self.method.max_integration_steps
        chosen = unflat(self.model, choice)
        return sweep.forward(
            self.model,
            self.method.solver,
            state.edges,
            chosen,
            to_event,
            accuracy,
            capacity,
            feedback,
        )

    def begin(self, start: Start) -> State:
        model, path, method = self.model, start.path, self.method
        choice = flat(Choice(path.u.coefficients, path.theta, path.x.coefficients[0, 0]))
        choice = jnp.clip(choice, *bounds(model, len(path.spent)))
        held = model.spec.held_columns
        known = path.along.at(RADAU.nodes)[..., held].reshape(3 * len(path.spent), len(held))
        count, one = 1 + len(model.spec.end_columns), jnp.ones(())
        ends = path.last[np.array(model.spec.end_columns, int)]
        weights = FIRST_WEIGHTS * jnp.where(start.warm, 10, one)
        is_guided = method.directions == "second-variation"
        nominal = Nominal(
            choice,
            *functionals.blank(model, unflat(model, choice)),
            Active.blank(count - 1, len(choice)),
            jnp.zeros_like(choice),
            jnp.zeros_like(path.u.coefficients),
        )
        return State(
            nominal=nominal,
            trial=jnp.zeros_like(choice),
            predicted=jnp.zeros(count),
            dP=method.dP * jnp.where(start.warm, 0.1, 1).astype(real()),
            price=one,
            memory=Memory.empty(len(choice), projection.MEMORY if self.learns else 1),
            guide=Guide(
                Penalty(ends, weights[0]), jnp.full(2, jnp.inf), one, one > 0, jnp.zeros((), int)
            )
            if is_guided
            else None,
            penalty=Penalty(known, weights[int(is_guided)]),
            path_error=jnp.inf * one,
            to_event=jnp.array(model.spec.until and len(model.segments.knots) == 2),
            fresh=jnp.array(True),
            counts=Counts(*jnp.zeros(5, jnp.int32)),
            edges=path.edges,
            metric=Metric.of(model, path.edges, path.theta, method.weight, method.sobolev),
            status=jnp.array(Status.RUNNING, jnp.int32),
        )

    @property
    def learns(self) -> bool:
        return self.method.directions == "quasi-newton"

    def direction(self, state: State) -> Callable:
        return lambda gradient: state.metric.direction(gradient, self.model.spec.m)

    def preconditioned(self, state: State, nominal: Nominal) -> Callable:
        """It scales the values at the points, and not the coefficients, which keeps it smooth."""

        def scaled(vector: Array, to_points: Array, back: Array) -> Array:
            chosen = unflat(self.model, vector)
            u = blend(back, nominal.preconditioner * blend(to_points, chosen.u))
            return flat(chosen._replace(u=u))

        unmix = np.linalg.inv(MIX)
        return lambda gradient: scaled(
            self.direction(state)(scaled(gradient, unmix.T, MIX.T)), MIX, unmix
        )

    def linear(self, state: State, choice: Array, values: Array, influence: Influence) -> Linear:
        gradients = flat(influence.gradients)
        room = bounds(self.model, len(state.edges) - 1) - choice
        spec = self.model.spec
        if spec.until:
            # A path that heads away from its stop must be turned, and not merely cut short.
            duration = len(choice) - spec.n - spec.p + spec.design.size
            lo, hi = self.model.bounds.along[:, -1]
            short_of_it = (lo == 0) & (values[-1] > 0.05) | (hi == 0) & (values[-1] < -0.05)
            away = short_of_it & ~state.to_event & (gradients[-1, duration] * values[-1] > 0)
            room = jnp.asarray(room).at[0, duration].multiply(~away)
        return Linear(
            gradients[0], gradients[1:], room, functionals.end_limits(self.model) - values[1:]
        )

    def measure(self, state: State, choice: Array, rollout: Rollout) -> Measured:
        chosen = unflat(self.model, choice)
        return functionals.measure(
            self.model, state.edges, chosen, rollout, state.penalty, jnp.zeros(2)
        )[1]

    def influence(
        self, state: State, choice: Array, rollout: Rollout
    ) -> tuple[Measured, Influence]:
        chosen = unflat(self.model, choice)
        return functionals.influence(
            self.model, self.method.solver, state.edges, chosen, rollout, state.penalty
        )

    def _surveyed(
        self, state: State, choice: Array, rollout: Rollout, measured: Measured
    ) -> Nominal:
        chosen, influence = unflat(self.model, choice), self.influence(state, choice, rollout)[1]
        linear = self.linear(state, choice, measured.values, influence)
        active = projection.find_active(
            linear, self.direction(state), jnp.minimum(state.memory.curvature, 1e2)
        )
        preconditioner: Array = jnp.ones_like(chosen.u)
        if self.learns and self.method.weight is None:
            costates = vecmat(join([1.0, -active.multipliers]), influence.adjoints)
            curvature = functionals.control_curvature(
                self.model, state.edges, chosen, measured.states, costates
            )
            preconditioner = curvature**-0.5
        return Nominal(
            choice,
            measured,
            influence,
            active,
            active.subspace.projected(linear.gradient),
            preconditioner,
        )

    def integrated(
        self, state: State, feedback: Feedback | None = None
    ) -> tuple[State, Array, Rollout]:
        """Integrate the trial. A fresh path is fitted to its stop, or steered if it has none."""
        choice, spec = state.nominal.choice + state.trial, self.model.spec
        flown = lambda choice, rollout: flat(unflat(self.model, choice)._replace(u=rollout.u))
        if not spec.until:
            rollout = self.integrate(state, choice, state.to_event, feedback)
            return state, flown(choice, rollout), rollout
        integrate, blank = control.with_placeholder(
            lambda both: self.integrate(state, *both, feedback), (choice, state.to_event)
        )

        def attempt(carry: tuple) -> tuple:
            count, choice, to_event, _, _ = carry
            rollout = integrate((choice, to_event))
            chosen = unflat(self.model, choice)
            unfitted = ~rollout.hit | (jnp.abs(rollout.tau - 1) > 1e-6)
            again = state.fresh & to_event & (count == 0) & unfitted
            stretch = jnp.where(again & rollout.hit, rollout.tau, 1)
            stretched = Curve(state.edges / stretch, chosen.u)
            program = stretched.resampled(state.edges, _THIRDS).coefficients
            theta = chosen.theta * jnp.where(np.arange(spec.p) == spec.design.size, stretch, 1)
            fitted = jnp.clip(
                flat(Choice(program, theta, chosen.x0)), *bounds(self.model, len(program))
            )
            # The second variation takes the stop for an end condition, once the path is fitted.
            missed = state.fresh & to_event & (~rollout.hit | (state.guide is not None))
            choice = jnp.where(again, fitted, choice)
            return count + 1, choice, to_event & ~missed, rollout, again | missed

        carry = 0, choice, state.to_event, blank, jnp.array(True)
        _, choice, to_event, rollout, _ = jax.lax.while_loop(lambda carry: carry[4], attempt, carry)
        return state._replace(to_event=to_event), flown(choice, rollout), rollout

    def _restoration(self, state: State, linear: Linear, miss: Array) -> Array:
        """The change that takes back what the trial missed its predicted end conditions by."""
        subspace, model = state.nominal.active.subspace, self.model
        inside = subspace.free & (state.trial > linear.room[0]) & (state.trial < linear.room[1])
        direction = self.direction(state)
        if self.method.corrections:
            shapes = self.method.correction_shapes(spread(state.edges, _THIRDS).ravel())
            shapes = jax.scipy.linalg.block_diag(
                jnp.kron(shapes, jnp.eye(model.spec.m)), jnp.eye(model.spec.p + model.spec.n)
            )
            direction = lambda gradient: shapes @ (gradient @ shapes)
        return projection.Subspace.of(
            linear.jacobian, inside, subspace.active, direction
        ).correction(-miss * subspace.active)

    def _planned(
        self, state: State, linear: Linear, previous: Nominal, taken: Array
    ) -> tuple[Array, Array]:
        """The next trial, and the fall in cost that is thought to remain."""
        nominal, method, spec = state.nominal, self.method, self.model.spec
        direction, subspace = self.direction(state), nominal.active.subspace
        size = lambda change: state.metric.size(change, spec.m)
        learns = self.learns
        correction = projection.fitted_correction(
            nominal.active, state.dP * (0.8 if learns else 1), size, damped=learns
        )
        left = jnp.sqrt(jnp.maximum(state.dP**2 - size(correction) ** 2, 0))
        steepest = -subspace.tangent(direction(nominal.projected))
        if learns:
            descent = state.memory.descent(
                subspace, nominal.projected, self.preconditioned(state, nominal)
            )
            step = correction + descent * jnp.minimum(1, left / (size(descent) + 1e-300))
        else:
            descent = state.memory.curvature * steepest
            step = correction + steepest * jnp.minimum(left / (size(steepest) + 1e-300), 1e8)
        if method.directions == "ravine":
            before = -subspace.tangent(direction(previous.projected))
            cosine = -jnp.sum(before * nominal.projected) / (size(before) * size(steepest))
            back = -subspace.tangent(taken) / (1 + size(before) / size(steepest))
            step = jnp.where((cosine < -0.1) & (size(taken) > 0), correction + back, step)
        if spec.free_time:
            index = len(step) - spec.n - spec.p + spec.design.size
            allowed = method.max_time_change * nominal.choice[index]
            step *= jnp.minimum(1, allowed / (jnp.abs(step[index]) + 1e-300))
        step = projection.within_bounds(linear, subspace, step, direction)
        return step, jnp.abs(jnp.sum(descent * nominal.projected)) / 2

    def _learnt(self, state: State, nominal: Nominal, length: Array, moved: Array) -> Memory:
        """The memory with the curvature along the trial, unless that was mostly a correction."""
        subspace, prices = nominal.active.subspace, join([1.0, -nominal.active.multipliers])
        turn = flat(nominal.influence.gradients) - flat(state.nominal.influence.gradients)
        along, turn = subspace.tangent(state.trial), subspace.projected(vecmat(prices, turn))
        learnt = state.memory.remember(along, turn, self.preconditioned(state, nominal))
        informative = moved & (state.metric.size(along, self.model.spec.m) > 0.5 * length)
        return select(informative, learnt, state.memory)

    def step(self, state: State) -> tuple[State, Array]:
        model, fresh = self.model, state.fresh
        state, choice, rollout = self.integrated(state)
        previous, measured = state.nominal, self.measure(state, choice, rollout)
        verdict = judged(model, state, measured.values, self.tol, bool(self.method.corrections))
        accept, restore = verdict.accept, verdict.restore
        change = jnp.stack([state.predicted[0], measured.values[0] - previous.measured.values[0]])

        survey = lambda: self._surveyed(state, choice, rollout, measured)
        nominal = jax.lax.cond(accept, survey, lambda: previous)
        length, moved = state.metric.size(state.trial, model.spec.m), accept & ~fresh
        state = state._replace(
            nominal=nominal,
            memory=self._learnt(state, nominal, length, moved),
            dP=jnp.where(fresh | restore, state.dP, next_length(state.dP, length, verdict.ratio)),
        )

        linear = self.linear(state, nominal.choice, nominal.measured.values, nominal.influence)
        trial, remaining = self._planned(state, linear, previous, jnp.where(moved, state.trial, 0))
        predicted = join([jnp.sum(linear.gradient * trial), matvec(linear.jacobian, trial)])
        amended = state.trial + self._restoration(state, linear, verdict.drift)
        outlook = Outlook.of(model, state, predicted, remaining, self.slope(state))
        restorations = jnp.where(restore, state.counts.restorations + 1, 0)
        state = state._replace(
            trial=jnp.where(restore, jnp.clip(amended, *linear.room), trial),
            predicted=jnp.where(restore, state.predicted, predicted),
            price=jnp.where(restore, state.price, next_price(model, state, predicted, outlook)),
            counts=state.counts._replace(restorations=restorations),
        )
        return self.closed(state, outlook, rollout, accept, length, change)

    def slope(self, state: State) -> Array:
        projected = state.nominal.projected
        return jnp.sum(projected * self.direction(state)(projected))

    def closed(
        self,
        state: State,
        outlook: Outlook,
        rollout: Rollout,
        accepted: Array,
        length: Array,
        change: Array,
    ) -> tuple[State, Array]:
        """The state with its status, and the record of a step that foretold and made a `change`."""
        model, measured = self.model, state.nominal.measured
        found_stop = rollout.hit & (jnp.abs(rollout.tau - 1) < 0.3)
        misses = state.counts.misses + (state.to_event & (length < 0.02) & ~found_stop)
        state = state._replace(counts=state.counts._replace(misses=misses))
        cost = measured.running[-1] + measured.end_cost
        record = [
            cost * model.cost_scale,
            jnp.maximum(outlook.missed, largest(measured.path_error)),
            outlook.optimality / cost_size(cost),
            length,
            jnp.where(state.fresh, jnp.nan, change) * model.cost_scale,
            accepted,
        ]
        return concluded(model, state, outlook, accepted, self.tol), join(record)
