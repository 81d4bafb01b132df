"""One step of the descent: fly the trial, judge it against its prediction, and plan the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optctl._canonical.model import Model, cost_size
from optctl._canonical.trajectory import Start
from optctl._errors import Status
from optctl._methods.steepest import functionals, projection, sweep
from optctl._methods.steepest.functionals import Influence, Measured, Penalty
from optctl._methods.steepest.metric import Metric
from optctl._methods.steepest.projection import Active, Linear, Memory
from optctl._methods.steepest.sweep import Choice, Flight
from optctl._numerics.arrays import Array, epsilon, finite, first_true, join, largest, real, select
from optctl._numerics.curve import Curve, spread
from optctl._numerics.dense import matvec, vecmat
from optctl._numerics.radau import RADAU

_THIRDS = np.linspace(0, 1, 3)
_MAX_RESTORATIONS = 2
_MAX_REVIVALS = 5
# Below this rate the stopping condition is grazed, and its root is no longer a smooth function.
_GRAZING = 0.05


class Nominal(NamedTuple):
    """The accepted path, and what is known about it."""

    choice: Array
    measured: Measured
    influence: Influence
    active: Active
    projected: Array  # the gradient of the cost, along the active conditions
    easing: Array  # the square root of the first inverse Hessian, relative to the metric


class State(NamedTuple):
    nominal: Nominal
    trial: Array  # the change of the choice to fly next
    predicted: Array  # its change of the cost and of the end conditions
    dP: Array
    price: Array  # of a violation, in the merit
    memory: Memory
    penalty: Penalty
    path_error: Array  # at the penalty's last update
    to_event: Array
    fresh: Array  # the nominal path must be flown anew
    counts: (
        Array  # restorations of this trial, misses of the stop, calm steps, steps in vain, revivals
    )
    edges: Array
    metric: Metric
    status: Array


def flat(choice: Choice) -> Array:
    """Along the last axis, after any leading ones."""
    lead = choice.theta.shape[:-1]
    return jnp.concatenate([choice.u.reshape(*lead, -1), choice.theta, choice.x0], axis=-1)


def unflat(model: Model, vector: Array) -> Choice:
    spec = model.spec
    controls = len(vector) - spec.p - spec.n
    u = vector[:controls].reshape(controls // max(3 * spec.m, 1), 3, spec.m)
    return Choice(u, vector[controls : -spec.n], vector[-spec.n :])


def bounds(model: Model, intervals: int) -> Array:
    spec, (first, along, _) = model.spec, model.bounds
    start = jnp.clip(first[:, spec.x], *along[:, spec.x])
    return jnp.concatenate(
        [jnp.tile(along[:, spec.u], 3 * intervals), first[:, spec.theta], start], 1
    )


def violation(model: Model, values: Array) -> Array:
    return values[1:] - jnp.clip(values[1:], *functionals.end_limits(model))


class Descent(NamedTuple):
    """The iteration, for one model and the settings of a `SteepestDescent`."""

    method: Any
    model: Model
    tol: Array

    def fly(self, state: State, choice: Array, to_event: Array) -> Flight:
        accuracy = jnp.clip(1e-3 * self.tol, 100 * epsilon(), 1e-7)
        capacity = 6 * len(state.edges) + self.method.max_integration_steps
        chosen = unflat(self.model, choice)
        return sweep.forward(
            self.model, self.method.solver, state.edges, chosen, to_event, accuracy, capacity
        )

    def begin(self, start: Start) -> State:
        model, path, method = self.model, start.path, self.method
        choice = flat(Choice(path.u.coefficients, path.theta, path.x.coefficients[0, 0]))
        choice = jnp.clip(choice, *bounds(model, len(path.spent)))
        held = model.spec.held_columns
        known = path.along.at(RADAU.nodes)[..., held].reshape(3 * len(path.spent), len(held))
        count, one = 1 + len(model.spec.end_columns), jnp.ones(())
        state = State(
            nominal=None,  # type: ignore[arg-type]
            trial=jnp.zeros_like(choice),
            predicted=jnp.zeros(count),
            dP=method.dP * jnp.where(start.warm, 0.1, 1).astype(real()),
            price=one,
            memory=Memory.empty(
                len(choice), projection.MEMORY if method.directions == "quasi-newton" else 1
            ),
            penalty=Penalty(known, 1e2 * jnp.where(start.warm, 10, one)),
            path_error=jnp.inf * one,
            to_event=jnp.array(model.spec.until and len(model.knots) == 2),
            fresh=jnp.array(True),
            counts=jnp.zeros(5, jnp.int32),
            edges=path.edges,
            metric=Metric.of(model, path.edges, path.theta, method.weight, method.sobolev),
            status=jnp.array(Status.RUNNING, jnp.int32),
        )

        def survey() -> Nominal:
            flight = self.fly(state, choice, state.to_event)
            return self._surveyed(state, choice, flight, self._measure(state, choice, flight))

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(survey))
        return state._replace(nominal=blank._replace(choice=choice))

    def direction(self, state: State) -> Callable:
        return lambda gradient: state.metric.direction(gradient, self.model.spec.m)

    def eased(self, state: State, nominal: Nominal) -> Callable:
        return lambda gradient: nominal.easing * self.direction(state)(nominal.easing * gradient)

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
            room = room.at[0, duration].multiply(~away)
        return Linear(
            gradients[0], gradients[1:], room, functionals.end_limits(self.model) - values[1:]
        )

    def _measure(self, state: State, choice: Array, flight: Flight) -> Measured:
        chosen = unflat(self.model, choice)
        return functionals.measure(
            self.model, state.edges, chosen, flight, state.penalty, jnp.zeros(())
        )[1]

    def _surveyed(self, state: State, choice: Array, flight: Flight, measured: Measured) -> Nominal:
        chosen = unflat(self.model, choice)
        influence = functionals.influence(
            self.model, self.method.solver, state.edges, chosen, flight, state.penalty
        )
        linear = self.linear(state, choice, measured.values, influence)
        active = projection.find_active(
            linear, self.direction(state), jnp.minimum(state.memory.curvature, 1e2)
        )
        easing = jnp.ones_like(choice)
        if self.method.directions == "quasi-newton" and self.method.weight is None:
            costates = vecmat(join([1.0, -active.multipliers]), influence.adjoints)
            curvature = functionals.control_curvature(
                self.model, state.edges, chosen, measured.states, costates
            )
            easing = flat(
                unflat(self.model, easing)._replace(u=jnp.repeat(curvature[:, None] ** -0.5, 3, 1))
            )
        return Nominal(
            choice, measured, influence, active, active.subspace.projected(linear.gradient), easing
        )

    def _flown(self, state: State) -> tuple[State, Array, Flight]:
        """Fly the trial. A fresh path is first fitted to its stop, or steered if it has none."""
        choice, spec = state.nominal.choice + state.trial, self.model.spec
        if not spec.until:
            return state, choice, self.fly(state, choice, state.to_event)

        def attempt(carry: tuple) -> tuple:
            count, choice, to_event, _, _ = carry
            flight = self.fly(state, choice, to_event)
            chosen = unflat(self.model, choice)
            again = (
                state.fresh
                & to_event
                & (count == 0)
                & (~flight.hit | (jnp.abs(flight.tau - 1) > 1e-6))
            )
            stretch = jnp.where(again & flight.hit, flight.tau, 1)
            program = (
                Curve(state.edges / stretch, chosen.u).resampled(state.edges, _THIRDS).coefficients
            )
            theta = chosen.theta * jnp.where(np.arange(spec.p) == spec.design.size, stretch, 1)
            fitted = jnp.clip(
                flat(Choice(program, theta, chosen.x0)), *bounds(self.model, len(program))
            )
            missed = state.fresh & to_event & ~flight.hit
            return (
                count + 1,
                jnp.where(again, fitted, choice),
                to_event & ~missed,
                flight,
                again | missed,
            )

        blank = jax.tree.map(
            jnp.zeros_like, jax.eval_shape(self.fly, state, choice, state.to_event)
        )
        carry = 0, choice, state.to_event, blank, jnp.array(True)
        _, choice, to_event, flight, _ = jax.lax.while_loop(lambda carry: carry[4], attempt, carry)
        return state._replace(to_event=to_event), choice, flight

    def _merit(self, state: State, values: Array) -> Array:
        """The augmented Lagrangian, which is not put off by a second-order drift of the ends."""
        multipliers = state.nominal.active.multipliers
        multipliers /= jnp.maximum(1, largest(multipliers) / 1e3)
        return (
            values[0]
            - jnp.sum(multipliers * values[1:])
            + state.price * jnp.sum(violation(self.model, values) ** 2)
        )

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
        learns = method.directions == "quasi-newton"
        correction = projection.fitted_correction(
            nominal.active, state.dP * (0.8 if learns else 1), size, damped=learns
        )
        left = jnp.sqrt(jnp.maximum(state.dP**2 - size(correction) ** 2, 0))
        steepest = -subspace.tangent(direction(nominal.projected))
        if learns:
            descent = state.memory.descent(subspace, nominal.projected, self.eased(state, nominal))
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

    def step(self, state: State) -> tuple[State, Array]:
        model, tol, fresh = self.model, self.tol, state.fresh
        restorations, misses, calm, in_vain, revivals = state.counts
        state, choice, flight = self._flown(state)
        previous, measured = state.nominal, self._measure(state, choice, flight)
        before, expected = previous.measured.values, previous.measured.values + state.predicted
        noise = 100 * epsilon() * (1 + jnp.abs(self._merit(state, before)))
        promised = self._merit(state, before) - self._merit(state, expected)
        ratio = finite(
            (self._merit(state, before) - self._merit(state, measured.values) + noise)
            / (jnp.abs(promised) + noise),
            -1e9,
        )
        # Where the end conditions alone spoilt the trial, restore them and fly it again.
        drift = (measured.values[1:] - expected[1:]) * previous.active.subspace.active
        spoilt = state.price * jnp.sum(
            violation(model, measured.values) ** 2 - violation(model, expected) ** 2
        )
        restore = (
            (spoilt > 0.3 * promised) & (ratio < 0.3) & (ratio * promised + spoilt > 0.1 * promised)
        )
        if self.method.corrections:
            restore |= (ratio > 0) & (
                largest(drift) > jnp.maximum(tol, 0.1 * largest(violation(model, before)))
            )
        restore &= ~fresh & (restorations < _MAX_RESTORATIONS)
        accept = fresh | ((ratio > 1e-4) & ~restore)
        change = jnp.where(
            fresh, jnp.nan, jnp.stack([state.predicted[0], measured.values[0] - before[0]])
        )

        survey = lambda: self._surveyed(state, choice, flight, measured)
        nominal = jax.lax.cond(accept, survey, lambda: previous)
        values, subspace = nominal.measured.values, nominal.active.subspace
        linear, direction = (
            self.linear(state, nominal.choice, values, nominal.influence),
            self.direction(state),
        )
        length, moved = state.metric.size(state.trial, model.spec.m), accept & ~fresh
        prices = join([1.0, -nominal.active.multipliers])
        turn = vecmat(
            prices, flat(nominal.influence.gradients) - flat(previous.influence.gradients)
        )
        along = subspace.tangent(state.trial)
        learnt = state.memory.remember(along, subspace.projected(turn), self.eased(state, nominal))
        informative = moved & (state.metric.size(along, model.spec.m) > 0.5 * length)
        # After a poor step, go where a parabola through it has its least value, as Kelley does.
        factor = jnp.where(
            ratio > 0.45, 2.0, jnp.where(ratio > 0.15, 1.0, jnp.clip(0.5 / (1 - ratio), 0.2, 0.6))
        )
        dP = jnp.where(
            factor < 1,
            factor * jnp.minimum(length, state.dP),
            jnp.maximum(state.dP, factor * length),
        )
        state = state._replace(
            nominal=nominal,
            memory=select(informative, learnt, state.memory),
            dP=jnp.where(fresh | restore, state.dP, dP),
        )
        trial, remaining = self._planned(state, linear, previous, jnp.where(moved, state.trial, 0))
        amended = jnp.clip(state.trial + self._restoration(state, linear, drift), *linear.room)
        predicted = join([jnp.sum(linear.gradient * trial), matvec(linear.jacobian, trial)])
        missed = jnp.linalg.norm(violation(model, values))
        gained = missed - jnp.linalg.norm(violation(model, values + predicted))
        unpriced = state._replace(price=0.0)
        rise = self._merit(unpriced, values + predicted) - self._merit(unpriced, values)
        needed = jnp.where(
            gained > 1e-3 * jnp.minimum(missed, state.dP),
            2 * rise / (gained * (2 * missed - gained)),
            0,
        )
        needed = jnp.maximum(
            needed, 10 * (1 + jnp.minimum(largest(nominal.active.multipliers), 1e3))
        )
        price = jnp.where(restore, state.price, jnp.maximum(needed, 0.5 * state.price))

        allowed, slope = (
            tol * cost_size(values[0]),
            jnp.sum(nominal.projected * direction(nominal.projected)),
        )
        optimality = jnp.maximum(30 * remaining, 0.1 * slope)
        path_error = largest(nominal.measured.path_error)
        bought = jnp.abs(jnp.sum(nominal.active.multipliers * nominal.active.wanted))
        met = (missed <= jnp.minimum(tol, 1e4 * epsilon() + 1e-6) / 3) & (bought <= allowed / 3)
        calm = jnp.where(met & (optimality <= allowed), calm + accept, 0)
        collapsed = state.dP < 10 * epsilon() ** 0.75
        settled = (
            (calm >= 2)
            | (met & (optimality <= 1e-3 * allowed))
            | (collapsed & met & (remaining <= allowed))
        )
        # The penalty's multipliers follow once the cost has settled to within their own error.
        penalty = state.penalty
        path_met = (path_error <= jnp.minimum(1e-4, 10 * tol) / 4) & (
            nominal.measured.path_gain <= allowed / 3
        )
        update = accept & ~path_met & (missed <= jnp.maximum(0.1 * path_error, tol))
        update &= settled | (~fresh & (optimality <= 1e-2 * penalty.weight * path_error**2))
        weight = jnp.minimum(
            penalty.weight * jnp.where(path_error > 0.5 * state.path_error, 4, 1), 1e8
        )
        misses += state.to_event & (length < 0.02) & ~(flight.hit & (jnp.abs(flight.tau - 1) < 0.3))
        steer = state.to_event & ((misses > 1) | (jnp.abs(nominal.measured.steepness) < _GRAZING))
        in_vain = jnp.where(
            met | (gained > 1e-4 * missed) | ~accept, in_vain * ~accept, in_vain + 1
        )
        # What the last steps taught may be what blocks the next, so forget it before giving up.
        revive = collapsed & ~update & ~steer & (revivals < _MAX_REVIVALS)
        collapsed &= ~revive
        update |= revive & ~path_met
        forgotten = jax.tree.map(jnp.zeros_like, state.memory)._replace(
            curvature=jnp.full((), 1e-2)
        )
        hopeless = ~met & (missed > tol) & ((in_vain > 30) | collapsed)
        wayward = jnp.abs(violation(model, values))
        status = first_true(
            (~jnp.isfinite(jnp.sum(values) + slope), Status.NOT_FINITE),
            (settled & path_met, Status.SUCCESS),
            ((largest(nominal.choice) > 1e10) | (met & (values[0] < -1e11)), Status.UNBOUNDED),
            (
                hopeless & model.spec.until & (jnp.sum(wayward[-1:]) > 0.3 * missed),
                Status.STOP_NOT_REACHED,
            ),
            (hopeless, Status.UNCONTROLLABLE),
            (
                update
                & (penalty.weight >= 1e8)
                & (path_error > jnp.maximum(0.9 * state.path_error, 1e-4)),
                Status.INFEASIBLE,
            ),
            (collapsed & ~update & ~steer, Status.STALLED),
            otherwise=Status.RUNNING,
        )
        anew = update | steer | revive
        following = state._replace(
            trial=jnp.where(anew, 0, jnp.where(restore, amended, trial)),
            predicted=jnp.where(restore, state.predicted, predicted),
            dP=jnp.where(anew, jnp.maximum(state.dP, jnp.where(revive, 0.05, 1e-3)), state.dP),
            price=jnp.where(revive, 1.0, price),
            memory=select(revive, forgotten, state.memory),
            penalty=select(update, Penalty(nominal.measured.multipliers, weight), penalty),
            path_error=jnp.where(update, path_error, state.path_error),
            to_event=state.to_event & ~steer,
            fresh=anew,
            counts=jnp.stack(
                [
                    jnp.where(restore, restorations + 1, 0),
                    misses,
                    calm * ~anew,
                    in_vain,
                    revivals + revive,
                ]
            ).astype(jnp.int32),
            status=status,
        )
        cost = nominal.measured.running[-1] + nominal.measured.end_cost
        record = [
            cost * model.cost_scale,
            jnp.maximum(missed, path_error),
            optimality / cost_size(cost),
        ]
        return following, join([*record, length, change * model.cost_scale, accept])
