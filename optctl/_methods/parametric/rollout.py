"""A model whose controls are a family: the cost and the conditions of one vector of unknowns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractSolver

from optctl._engine.arrays import Array, anew, finite, join, largest
from optctl._errors import ProblemError
from optctl._methods.base import Report
from optctl._methods.parametric.family import Bases, Family
from optctl._methods.parametric.lagrangian import Conditions
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Start, Trajectory
from optctl._numerics import stepping
from optctl._numerics.curve import Curve, spread
from optctl._transcription import mesh

_NODES = np.linspace(0, 1, 4)
_SIMPSON = np.array([1, 3, 3, 1]) / 8


class Setup(NamedTuple):
    """What stays fixed during a search."""

    edges: Array
    spans: Array
    sizes: Array  # of the coefficients
    constants: Array  # theta and the initial state, for the entries that the search leaves alone


class Rollout(NamedTuple):
    edges: Array
    y: Array  # (intervals, nodes, n + 1)
    columns: Array
    end_cost: Array
    cost: Array


class Simulator:
    """The unknowns are the scaled coefficients, theta, and the initial state if any is free."""

    def __init__(self, basis: Bases, solver: AbstractSolver, model: PhaseModel) -> None:
        self.solver, self.model, spec = solver, model, model.spec
        self.family = Family(basis, spec.controls, spec.states)
        self.searched = spec.p + spec.states.size * spec.free_start
        first, along, _ = model.bounds
        self.box = jnp.hstack([first[:, spec.theta], jnp.clip(first[:, spec.x], *along[:, spec.x])])

    def begin(self, start: Start) -> tuple[Setup, Array]:
        """Fit the start's controls; or take stored coefficients, if they are nearer to those."""
        family, path, model, spec = self.family, start.path, self.model, self.model.spec
        nodes = (np.arange(4) + 0.5) / 4
        x, u = (curve.at(nodes).reshape(4 * len(path.spent), -1) for curve in (path.x, path.u))
        tau = spread(path.edges, nodes).ravel()
        ends = path.x.coefficients[np.array([0, -1]), np.array([0, -1])]
        spans = family.spans(*model.in_units(ends, spec.x))
        flat = family.fit(spans, tau, model.in_units(x, spec.x), model.in_units(u, spec.u))

        def misfit(flat: Array) -> Array:
            control = lambda tau, x: self._control(family.unflat(flat), spans, tau, tau, x)
            return jnp.sum((jax.vmap(control)(tau, x) - u) ** 2)

        if (stored := start.coefficients) is not None and stored.shape == flat.shape:
            nearer = jnp.all(jnp.isfinite(stored)) & (misfit(stored) <= 2 * misfit(flat) + 1e-6)
            flat = jnp.where(nearer, stored, flat)
        constants = jnp.clip(join([path.theta, path.x.coefficients[0, 0]]), *self.box)
        setup = Setup(path.edges, spans, family.sizes(model.scale[spec.u]), constants)
        return setup, join([flat / setup.sizes, constants[: self.searched]])

    def constants(self, setup: Setup, z: Array) -> Array:
        chosen = join([z[self.family.size :], setup.constants[self.searched :]])
        return jnp.where(self.box[0] == self.box[1], self.box[0], chosen)

    def _control(
        self, coefficients: list, spans: Array, tau: Array, inside: Array, x: Array
    ) -> Array:
        model, spec = self.model, self.model.spec
        u = self.family(coefficients, spans, tau, inside, model.in_units(x, spec.x))
        u = (u - model.origin[spec.u]) / model.scale[spec.u]
        lo, hi = self.model.bounds.along[:, spec.u]
        return jnp.where(u < lo, lo, jnp.where(u > hi, hi, u))

    def integrate(
        self, setup: Setup, z: Array, x0: Array | None = None, kicks: Array | None = None
    ) -> Rollout:
        """`kicks` are added to the state at the nodes; the derivative by them is the costate."""
        model, spec = self.model, self.model.spec
        coefficients = self.family.unflat(z[: self.family.size] * setup.sizes)
        constants = self.constants(setup, z)
        theta, x0 = constants[: spec.p], constants[spec.p :] if x0 is None else x0
        breaks = self.family.breaks(coefficients)
        if len(breaks) + len(model.segments.knots) > len(setup.edges):
            raise ProblemError(f"intervals must exceed the {len(breaks)} breaks of the basis.")
        edges = mesh.through_knots(setup.edges, jnp.sort(join([model.segments.knots, breaks])))
        times = spread(edges, _NODES)
        middles = jnp.repeat(jnp.mean(times, axis=1), 3)

        def advance(y: Array, step: tuple) -> tuple[Array, tuple]:
            start, width, inside, kick = step

            def rate(tau: Array, y: Array) -> Array:
                u = self._control(coefficients, setup.spans, tau, inside, y[:-1])
                return model.flow(model.locate(tau, inside), y[:-1], u, theta)

            following = stepping.step(self.solver, rate, start, width, y + kick[0])[0] + kick[1]
            return following, (y + kick[0], following)

        kicks = jnp.zeros((len(middles), 2, spec.n + 1)) if kicks is None else kicks
        steps = times[:, :-1].ravel(), jnp.diff(times).ravel(), middles, kicks
        end, (before, after) = jax.lax.scan(advance, join([x0, 0.0]), steps)
        y = jnp.concatenate([before[::3, None], after.reshape(len(times), 3, -1)], axis=1)

        def columns(tau: Array, inside: Array, y: Array) -> Array:
            u = self._control(coefficients, setup.spans, tau, inside, y[:-1])
            return join([y[:-1], u, theta, model.rows(model.locate(tau, inside), y[:-1], u, theta)])

        seen = jax.vmap(jax.vmap(columns, (0, None, 0)))(times, middles[::3], y)
        end_cost = model.end_cost(model.locate(jnp.ones(()), middles[-1]), end[:-1], theta)
        return Rollout(edges, y, seen, end_cost, end[-1] + end_cost)

    def conditions(self, setup: Setup, z: Array, rollout: Rollout) -> Conditions:
        """In order: the end conditions, and the limits on the constants, the path and rates."""
        model, spec, (_, along, last) = self.model, self.model.spec, self.model.bounds
        ends = np.array(spec.end_columns, int)
        held = spec.held_columns
        widths = jnp.diff(rollout.edges)
        at_edges = jnp.concatenate([rollout.columns[:1, 0], rollout.columns[:, -1]])[:, ends]
        due = jnp.argmin(jnp.abs(rollout.edges[:, None] - model.when[ends]), axis=0)
        lo, hi = box = self.box[:, : self.searched]
        box = jnp.where(lo == hi, np.array([[-np.inf], [np.inf]]), box)
        limited, rates = self.family.rates()
        u = rollout.columns[..., spec.u][..., limited] * model.scale[spec.u][limited]
        # The difference from each node to the next, across the edges too, so that a jump counts.
        u = jnp.concatenate([u[:1, 0], u[:, 1:].reshape(3 * len(u), len(limited))])
        duration = model.duration(rollout.columns[0, 0, spec.theta])
        gaps = jnp.repeat(jnp.maximum(widths, 1e-9), 3)[:, None] / 3 * duration
        relative = jnp.diff(u, axis=0) / (gaps * rates)
        weights = jax.lax.stop_gradient(jnp.diff(setup.edges))[:, None] * anew(_SIMPSON)
        parts: list[tuple] = [
            (at_edges[due, np.arange(len(ends))], *last[:, ends], 1.0),
            (z[self.family.size :], *box, 1.0),
            (rollout.columns[..., held], *along[:, held], weights[..., None]),
            (relative, -1.0, 1.0, 1 / len(relative)),
        ]
        return Conditions(
            *(join([jnp.broadcast_to(part[i], part[0].shape) for part in parts]) for i in range(4))
        )

    def report(
        self, setup: Setup, z: Array, multipliers: Array, misses: Array, details: dict
    ) -> Report:
        spec, count = self.model.spec, len(setup.edges) - 1

        def lagrangian(kicks: Array, z: Array) -> tuple[Array, tuple[Rollout, Array]]:
            rollout = self.integrate(setup, z, kicks=kicks)
            conditions = self.conditions(setup, z, rollout)
            return rollout.cost - jnp.sum(conditions.weights * multipliers * conditions.values), (
                rollout,
                conditions.weights,
            )

        by_kick, (rollout, _) = jax.grad(lagrangian, has_aux=True)(
            jnp.zeros((3 * count, 2, spec.n + 1)), z
        )
        left, inner = by_kick[::3, :1], by_kick[:, 1].reshape(count, 3, -1)
        costate = jnp.concatenate([left, inner], axis=1)[..., :-1]
        ends, held = (
            np.eye(spec.columns)[columns]
            for columns in (np.array(spec.end_columns, int), spec.held_columns)
        )
        cuts = np.cumsum([len(ends), self.searched, 4 * count * len(held)])
        of_ends, of_box, of_path, _ = jnp.split(multipliers, cuts)
        missed = jnp.split(misses, cuts)
        edges, theta = rollout.edges, rollout.columns[0, 0, spec.theta]
        u = Curve.through(edges, _NODES, rollout.columns[..., spec.u]).coefficients
        path = Trajectory(
            x=Curve.through(edges, _NODES, rollout.y[..., :-1]),
            u=Curve(edges, jnp.clip(u, *self.model.bounds.along[:, spec.u])),
            theta=theta,
            costate=Curve.through(edges, _NODES, costate),
            first=join(
                [costate[0, 0], jnp.zeros(spec.m), of_box[: spec.p], jnp.zeros(spec.rows.size)]
            ),
            along=Curve.through(edges, _NODES, of_path.reshape(count, 4, len(held)) @ held),
            last=of_ends @ ends,
            spent=rollout.y[:, -1, -1] - rollout.y[:, 0, -1],
            end_cost=rollout.end_cost,
        )
        limited = np.eye(spec.columns)[spec.u][self.family.rates()[0]]
        violations = missed[0] @ ends + largest(missed[2].reshape(4 * count, len(held)), 0) @ held
        violations += largest(missed[3].reshape(3 * count, len(limited)), 0) @ limited
        return Report(
            path,
            finite(violations),
            details | {"coefficients": z[: self.family.size] * setup.sizes},
        )
