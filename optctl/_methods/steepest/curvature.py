"""The second variation as the metric W of the descent.

It measures a change by what that does to the states too, which matters where the dynamics magnify
some changes far more than others, as an aircraft's phugoid does. A damping blends it with the plain
mean square of the change, and so keeps the step within dP. The Riccati recursion that inverts it
also gives a feedback law, which holds a trial to its predicted path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, epsilon, finite, join, largest, padded
from optctl._methods.interior import newton
from optctl._methods.steepest.functionals import end_multipliers, selector
from optctl._methods.steepest.projection import NEAR, Linear, pressed
from optctl._methods.steepest.state import Nominal, State, flat, unflat
from optctl._methods.steepest.sweep import Choice, Feedback
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._numerics.dense import matvec, vecmat
from optctl._transcription.grid import Grid
from optctl._transcription.program import Derivatives, StageProgram

# Far from the end conditions their multipliers are inflated. The curvature counts them only this
# far beyond the last settled ones.
_TRUSTED_MULTIPLIER = 5.0
_FIRM_POWER = -0.6  # of the machine epsilon: the spring that holds a choice on its bound
_DAMPING_FALL, _LEAST_DAMPING = 100.0, 1e-7  # from one step to the next
_DAMPING_RISE = 1.3, 4.0  # the least and the most, when a step is too long
# Of its size, at any one time. Where the Hamiltonian is flat, a mean square would allow spikes.
_CONTROL_REACH = 0.4
_LONG_ENOUGH = 1.1  # times dP
_REVISIONS, _PASSES = 6, 100  # of the active limits for one damping, and in all

_IS_EDGE = (np.arange(3) == 2)[:, None]


def _at_points(model: PhaseModel, choice: Choice) -> Float[Array, "intervals+1 3 variables"]:
    """A choice, or a gradient by it, in the layout of collocation."""
    start = _IS_EDGE * join([choice.x0, jnp.zeros(model.spec.m), choice.theta])
    return jnp.concatenate([start[None], padded(choice.u, model.spec.n, model.spec.p)])


def _led(values: Array) -> Array:
    """From a row for each point to that layout."""
    values = values.reshape(len(values) // 3, 3, -1)
    return jnp.concatenate([jnp.zeros_like(values[:1]), values])


def shortfall(room: Array, change: Array | float = 0.0) -> Array:
    """What would bring some values back into the room that they had, after a change."""
    return jnp.clip(change, *room) - change


def _sides(room: Array, change: Array | float, margin: float = 0.0) -> Array:
    is_low = (change < room[0] - margin) | (room[0] == room[1])
    return jnp.where(is_low, -1, jnp.where(change > room[1] + margin, 1, 0))


def _to_limit(room: Array, sides: Array) -> Array:
    return jnp.where(sides < 0, room[0], jnp.where(sides > 0, room[1], 0))


class Plan(NamedTuple):
    change: Array  # of the choice
    feedback: Feedback
    predicted: Array  # the change of the cost, with the penalty on the path, and of the ends
    length: Array
    excess: Array  # its size, over the most that was allowed
    damping: Array


class _Pass(NamedTuple):
    plan: Plan
    damping: Array
    sides: tuple[Array, Array, Array]  # of the choices, the ends and the path that limits hold
    is_exact: Array  # the true curvature serves only where it gives a step within dP
    revisions: Array
    passes: Array
    again: Array


class Variation(NamedTuple):
    """The problem to second order about the nominal path, with its limits as penalties."""

    model: PhaseModel
    program: StageProgram
    nominal: Nominal
    linear: Linear  # with the room of the ends shifted by their multipliers
    path_room: Array  # likewise
    weight: Array  # of the penalty on the path
    end_weight: Array
    shares: Array  # in dP squared. A variable that has outgrown its scale counts by its size.
    derivatives: Derivatives
    convex: Array  # the Hessian at each point, without its negative curvature
    condensed: newton.Condensed

    @classmethod
    def of(cls, model: PhaseModel, state: State, linear: Linear) -> "Variation":
        spec, (choice, measured, influence, active, *_) = model.spec, state.nominal
        program = StageProgram.of(Model((model,)), [state.edges])
        grid, held = program.grid, spec.held_columns
        chosen = _at_points(model, unflat(model, choice))
        variables = program.tied(chosen + _led(padded(measured.states[1:], 0, spec.m + spec.p)))
        is_idle = grid.is_leading[:, None, None] & spec.is_control[: spec.variables]
        variables = jnp.where(is_idle, variables[1, 0], variables)
        costates = vecmat(join([1.0, -active.multipliers]), influence.adjoints[:, 1:])
        masses = _led(measured.multipliers @ selector(model, held)) * grid.weights[..., None]
        masses += _due(model, grid) * end_multipliers(model, influence, active)
        values, derivatives = program.differentiate(
            variables, _led(costates.reshape(-1, spec.n)), masses
        )
        derivatives, (shifts, weight) = jax.tree.map(finite, derivatives), state.penalty
        shifted = values.columns[..., held] - _led(shifts) / weight
        path_room = model.bounds.along[:, None, None, held] - finite(shifted)
        condensed = newton.condense(program, derivatives)
        assert state.guide is not None
        trusted = _TRUSTED_MULTIPLIER + largest(state.guide.ends.multipliers)
        hessian = derivatives.hessian / jnp.maximum(1, largest(active.multipliers) / trusted)
        sizes = jnp.maximum(1, largest(variables, (0, 1)))
        bends, axes = jnp.linalg.eigh(hessian * jnp.outer(sizes, sizes))
        axes /= sizes[:, None]
        convex = (axes * jnp.maximum(bends, 0)[..., None, :]) @ axes.mT
        parts = (
            grid.weights[..., None] / sizes**2,
            derivatives._replace(hessian=hessian),
            convex,
            condensed,
        )
        return cls(
            model,
            program,
            state.nominal,
            linear,
            path_room,
            weight,
            state.guide.ends.weight,
            *parts,
        )

    def _solved(
        self, damping: Array, sides: tuple[Array, ...], is_exact: Array
    ) -> tuple[newton.Factors, newton.Direction]:
        model, grid, linear, spec = self.model, self.program.grid, self.linear, self.model.spec
        (of_choices, of_ends, of_path), firm = sides, epsilon() ** _FIRM_POWER
        on_path, on_ends = self.weight * grid.weights[..., None], self.end_weight
        held = selector(model, spec.held_columns)
        ends = vecmat(on_ends * (of_ends != 0), selector(model, spec.end_columns))
        springs = _at_points(model, unflat(model, firm * (of_choices != 0)))
        stiffness = padded(springs, 0, spec.rows.size) + _due(model, grid) * ends
        stiffness += on_path * (of_path != 0) @ held
        hessian = jnp.where(is_exact, self.derivatives.hessian, self.convex)
        derivatives = self.derivatives._replace(hessian=hessian)
        factors = newton.factor(
            self.program, self.condensed, derivatives, stiffness, 0.0, damping * self.shares
        )

        prices = on_ends * _to_limit(linear.end_room, of_ends)
        gradient: Array = jnp.where(
            of_choices == 0,
            linear.gradient - vecmat(prices, linear.jacobian),
            -firm * _to_limit(linear.room, of_choices),
        )
        gradient = _at_points(model, unflat(model, gradient))
        pull = on_path * (shortfall(self.path_room) - _to_limit(self.path_room, of_path)) @ held
        still = jnp.zeros_like(gradient[..., spec.x])
        return factors, newton.solve(self.program, self.condensed, factors, gradient, pull, still)

    def planned(self, dP: Array, last: Plan, time_change: Array, wanted: Array) -> Plan:
        """The step that gains the most within dP."""
        model, linear, spec, nominal = self.model, self.linear, self.model.spec, self.nominal
        at_first = (
            pressed(linear, nominal.active.multipliers),
            _sides(linear.end_room, 0.0),
            _sides(self.path_room, 0.0),
        )
        weights = self.program.grid.weights[..., None]

        reach = _CONTROL_REACH * jnp.maximum(1, largest(unflat(model, nominal.choice).u))

        def attempt(carry: _Pass) -> _Pass:
            factors, step = self._solved(carry.damping, carry.sides, carry.is_exact)
            x, u, theta = model.split(step.variables)
            change = flat(Choice(u[1:], theta[0, 2], x[0, 2]))
            length = jnp.sqrt(jnp.sum(self.shares * step.variables**2))
            moved = largest(unflat(model, jnp.clip(change, *linear.room)).u)
            excess = jnp.maximum(length / dP, moved / reach)
            if spec.free_time:
                duration = lambda vector: unflat(model, vector).theta[spec.design.size]
                allowed = time_change * duration(nominal.choice)
                excess = jnp.maximum(excess, _LONG_ENOUGH * jnp.abs(duration(change)) / allowed)

            crossed = jnp.where(carry.sides[0] == 0, _sides(linear.room, change, NEAR), 0)
            change, along = jnp.clip(change, *linear.room), step.columns[..., spec.held_columns]
            ends, before = matvec(linear.jacobian, change), shortfall(self.path_room)
            sides = (
                carry.sides[0] + crossed,
                _sides(linear.end_room, ends),
                _sides(self.path_room, along),
            )
            bend = (shortfall(self.path_room, along) ** 2 - before**2) / 2 + before * along
            cost = jnp.sum(linear.gradient * change) + self.weight * jnp.sum(weights * bend)
            gains = factors.stages.gain[1:, :, : spec.n]
            feedback = Feedback(gains, nominal.measured.states[:-1:3] + x[:-1, 2])
            plan = Plan(change, feedback, join([cost, ends]), length, excess, carry.damping)

            differs = jnp.any(
                join([new != old for new, old in zip(sides, carry.sides, strict=True)])
            )
            revises = differs & (carry.revisions < _REVISIONS) & (excess < _DAMPING_RISE[1])
            rises = ~revises & ~(excess <= _LONG_ENOUGH)
            rise = jnp.clip(finite(excess, np.inf), *_DAMPING_RISE)
            return _Pass(
                plan,
                jnp.where(rises & ~carry.is_exact, rise * carry.damping, carry.damping),
                jax.tree.map(lambda a, b: jnp.where(rises, a, b), at_first, sides),
                carry.is_exact & ~rises,
                jnp.where(rises, 0, carry.revisions + 1),
                carry.passes + 1,
                (rises | revises) & (carry.passes < _PASSES),
            )

        damping = jnp.maximum(last.damping / _DAMPING_FALL, _LEAST_DAMPING)
        zero = jnp.zeros((), int)
        first = _Pass(last, damping, at_first, jnp.array(True), zero, zero, wanted)
        return jax.lax.while_loop(lambda carry: carry.again, attempt, first).plan


def _due(model: PhaseModel, grid: Grid) -> Array:
    return (grid.points.tau[..., None] == model.when) & _IS_EDGE
