"""Delays in continuous time, by the method of steps.

The horizon is cut into steps of which every delay is a multiple, and the steps run side by side.
A delayed value is then that of an earlier step at the same moment, and each step ends where the
next starts. This is the transformation of Guinn, J. Optimization Theory and Applications 18 (1976).

A last step that is short stands still once the horizon has ended. A held control becomes a design
parameter, with a value for each hold.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, as_real, epsilon, finite, is_traced, join, xp
from optctl._engine.trees import Named, Params, Variables
from optctl._errors import ProblemError
from optctl._problem import sampling
from optctl._problem.delays import Cut
from optctl._problem.markers import At, Control, Ends, Free, Integral, Path, Terminal
from optctl._problem.problem import Problem
from optctl._problem.reading import row_shape
from optctl._problem.samples import Samples
from optctl._problem.values import default_value, interval
from optctl._solve.rewrites import wrapping
from optctl._solve.rewrites.wrapping import named_after, own_controls, own_params, own_states
from optctl._tracing.function import Function

_DIGITS = 9  # of a share of a step, to which two times are one


def held(name: str) -> str:
    return f"the holds of {name!r}"


def _at_the_end(name: str) -> str:
    return f"the end of {name!r}"


def is_added(label: object) -> bool:
    """Whether it is that of a parameter that the problem itself does not have."""
    return str(label).startswith(("the holds of '", "the end of '"))


def _by_step(flags: Array, like: Array) -> Array:
    return flags.reshape(flags.shape + (1,) * (like.ndim - flags.ndim))


def hold_shares(cut: Cut) -> np.ndarray:
    """Where in its step some hold begins, from zero up."""
    starts = np.concatenate([[0], *(starts for _, starts in cut.holds)])
    return np.unique(np.round(starts / cut.step % 1, _DIGITS) % 1)


class Fold(NamedTuple):
    """The functions here take the time in the first step, and values with an axis of steps."""

    problem: Problem
    cut: Cut

    @classmethod
    def of(cls, problem: Problem) -> "Fold":
        assert problem._cut is not None
        return cls(problem, problem._cut)

    @property
    def offsets(self) -> Array:
        return as_real(self.cut.step * np.arange(self.cut.count))

    def is_live(self, s: Array) -> Array:
        is_whole = np.arange(self.cut.count) < self.cut.count - bool(self.cut.rest)
        return is_whole | (s < self.problem.t0 + self.cut.rest) if self.cut.rest else is_whole

    def times(self, s: Array) -> Array:
        """A step that has ended takes those of the one before, at which the model is defined."""
        return s + self.offsets - self.cut.step * ~self.is_live(s)

    def hold_numbers(self, name: str, s: Array) -> Array:
        shares, starts = hold_shares(self.cut), dict(self.cut.holds)[name]
        middles = (shares + np.append(shares[1:], 1)) / 2 + np.arange(self.cut.count)[:, None]
        table = np.searchsorted(starts, middles * self.cut.step) - 1
        passed = jnp.sum(s >= self.problem.t0 + as_real(self.cut.step * shares[1:]))
        return jnp.asarray(table.T)[passed]

    def _with_delayed(self, t: Array, now: Named) -> dict[str, Array]:
        found = dict(now)
        for (name, delay), lag in zip(self.problem.delays.items(), self.cut.lags, strict=True):
            if (own := now.get(delay.of)) is not None:
                past = jax.vmap(lambda t: delay._past(t, own.shape[1:]))(t[:lag] - delay.by)  # noqa: B023
                found[name] = xp.concatenate([past, own[: len(own) - lag]])
        return found

    def states(self, t: Array, x: Named) -> Variables:
        return own_states(self.problem, self._with_delayed(t, x))

    def controls(self, s: Array, u: Named, p: Params) -> dict[str, Array]:
        return dict(u) | {k: p[held(k)][self.hold_numbers(k, s)] for k, _ in self.cut.holds}

    def along(self, fn: Function, s: Array, x: Named, u: Named, p: Params) -> PyTree:
        t = self.times(s)
        own = own_controls(self.problem, self._with_delayed(t, self.controls(s, u, p)))
        return jax.vmap(fn, (0, 0, 0, None))(t, self.states(t, x), own, own_params(self.problem, p))

    def while_live(self, s: Array, found: Array, otherwise: Array | float = 0.0) -> Array:
        return (
            jnp.where(_by_step(self.is_live(s), found), found, otherwise)
            if self.cut.rest
            else found
        )

    def at_each(self, fn: Callable, s: Array, x: Named, p: Params) -> PyTree:
        t = jnp.minimum(s + self.offsets, self.problem.tf)
        return jax.vmap(fn, (0, 0, None))(t, self.states(t, x), own_params(self.problem, p))

    def start(self, x: Named) -> tuple[Array, Variables]:
        t0 = self.problem.t0
        return t0, jax.tree.map(lambda each: each[0], self.states(t0 + self.offsets, x))

    def end(self, x: Named, p: Params) -> tuple[Array, Variables]:
        """What a short last step reads from an earlier one, it must read before that ends."""
        tf = self.problem.tf
        found = self._with_delayed(tf - self.offsets[::-1], x)
        last = {name: p.get(_at_the_end(name), each[-1]) for name, each in found.items()}
        return tf, own_states(self.problem, last)

    def placed(self, times: Array) -> tuple[Array, Array]:
        """Each time as one in the first step, and whether it is in each step."""
        t0, (_, step, count, *_) = self.problem.t0, self.cut
        number = xp.clip(xp.ceil((times - t0) / step - 10.0**-_DIGITS) - 1, 0, count - 1)
        return xp.clip(times - number * step, t0, t0 + step), number[..., None] == np.arange(count)


def _inside(limits: tuple[Array, Array]) -> Array:
    """A value that keeps them."""
    lo, hi = (xp.asarray(each) for each in limits)
    edge = finite(lo) + finite(hi)
    one_sided = edge + xp.where(xp.isfinite(lo), 1, -1) * (1 + xp.abs(edge))
    return as_real(xp.where(xp.isfinite(hi - lo), edge / 2, one_sided))


def _constraint(fold: Fold, item: PyTree) -> PyTree:
    fn, params, limits = (
        item.fn,
        lambda p: own_params(fold.problem, p),
        interval((item.lo, item.hi)),
    )
    wrapper: Callable
    if isinstance(item, Path):
        wrapper = lambda s, *args: fold.while_live(s, fold.along(fn, s, *args), _inside(limits))
    elif isinstance(item, Integral):
        wrapper = lambda s, *args: jnp.sum(fold.while_live(s, fold.along(fn, s, *args)), axis=0)
    elif isinstance(item, Terminal):
        wrapper = lambda s, x, p: fn(*fold.end(x, p), params(p))
    elif isinstance(item, Ends):
        wrapper = lambda s0, x0, sf, xf, p: fn(*fold.start(x0), *fold.end(xf, p), params(p))
    else:
        (times, is_due), wrapper = (
            fold.placed(xp.atleast_1d(item.time)),
            lambda *a: fold.at_each(fn, *a),
        )
        shape = (len(times), 1, *fn.result.shape)
        by_time = lambda each: xp.broadcast_to(each, row_shape(item)).reshape(shape)
        is_due = is_due.reshape(is_due.shape + (1,) * fn.result.ndim)
        lo, hi = (
            xp.where(is_due, by_time(side), none)
            for side, none in zip(limits, (-np.inf, np.inf), strict=True)
        )
        prices = jax.tree.map(by_time, {"price": item.price, "squared": item.squared})
        return At(times, named_after(fn, wrapper), lo, hi, **prices)
    return dataclasses.replace(item, fn=named_after(fn, wrapper))


def _samples(fold: Fold, given: Samples) -> Samples:
    times, is_due = fold.placed(given.times)
    spread = lambda own: xp.where(_by_step(is_due, own[:, None]), own[:, None], np.nan)
    std = {k: xp.broadcast_to(given.std[k], own.shape)[:, None] for k, own in given.values.items()}
    fn = lambda *args: fold.at_each(wrapping.predictor(fold.problem), *args)
    return Samples(times, jax.tree.map(spread, given.values), fn, std, loss=given.loss)


def _one_limited(entry: PyTree, guesses: Array, which: int) -> Free:
    """With the limits of an entry for one step, and none for the others."""
    is_it = _by_step(np.arange(len(guesses)) == which % len(guesses), guesses)
    pairs = zip(interval(entry), (-np.inf, np.inf), strict=True)
    return Free(guesses, *(xp.where(is_it, side, none) for side, none in pairs))


def _ends_of_steps(fold: Fold, lines: Array) -> dict[str, dict[str, Free]]:
    """Their guesses lie on the straight `lines` between the problem's own ends."""
    problem, layout = fold.problem, fold.problem._states
    shares = np.minimum(np.arange(fold.cut.count + 1) * fold.cut.step / fold.cut.horizon, 1)
    guesses = layout.named(
        layout.unpack(lines[0] + as_real(shares)[:, None] * (lines[1] - lines[0]))
    )
    initial, final = map(layout.named, (problem.initial, problem.final))
    return {
        "initial": {k: _one_limited(initial[k], guesses[k][:-1], 0) for k in layout.names},
        "final": {k: _one_limited(final.get(k), guesses[k][1:], -1) for k in layout.names},
    }


def _repeated(free: Free, shape: tuple[int, ...], count: int) -> Free:
    return Free(default_value(free) + as_real(np.zeros((count, *shape))), free.lo, free.hi)


def _holds(name: str, control: Control, shape: tuple[int, ...], starts: tuple[float, ...]) -> tuple:
    """Its parameter, the limits on its changes, and the price of those."""
    free = _repeated(control, shape, len(starts))
    lo, hi = (side + 0 * free.guess for side in interval(control))
    for pin, which in ((control.initial, 0), (control.final, len(starts) - 1)):
        if pin is not None:
            lo, hi = (
                xp.where(_by_step(np.arange(len(starts)) == which, lo), pin, a) for a in (lo, hi)
            )
    spans = list(np.diff(starts))
    if control.before is not None:
        spans = [sampling.spans_of(control)[0], *spans]

    def changes(p: Params) -> Array:
        before = [] if control.before is None else [as_real(control.before) + np.zeros((1, *shape))]
        return jnp.diff(jnp.concatenate([*before, p[held(name)]]), axis=0)

    limits = []
    if spans and not (control.rate is None and control.fall is None):
        rise = np.inf if control.rate is None else control.rate
        fall, time = rise if control.fall is None else control.fall, _by_step(join(spans), lo)
        limits = [Terminal(lambda s, x, p: changes(p), -as_real(fall) * time, rise * time)]
    price = lambda p: jnp.sum(as_real(control.move_cost) * changes(p) ** 2)
    return (
        Free(xp.clip(free.guess, lo, hi), lo, hi),
        limits,
        [price] * (control.move_cost is not None),
    )


def _is_as_cut(fold: Fold) -> Array:
    """Traced times may have changed since the steps were counted."""
    problem, cut = fold.problem, fold.cut
    misses = [problem.tf - problem.t0 - cut.horizon]
    for name, starts in cut.holds:
        control = problem._sampled()[name]
        misses.append(sampling.first_hold_starts(control, None, len(starts)) - as_real(starts))
    room = epsilon() ** 0.5 * cut.step + 4 * epsilon() * xp.abs(problem.tf)
    return xp.max(xp.abs(join(misses))) <= room


def _read_at_the_end(fold: Fold) -> list[str]:
    """The delayed states that a function of the end reads while a short last step ends."""
    problem, tracer = fold.problem, fold.problem._tracer()
    of_ends = [problem.ends_cost, *(c.fn for c in problem.constraints if isinstance(c, Ends))]
    at_end = [
        problem.terminal_cost,
        *(c.fn for c in problem.constraints if isinstance(c, Terminal)),
    ]
    read = [fn.reads(tracer.t, tracer.x, tracer.p)[1] for fn in at_end if fn]  # type: ignore[union-attr]
    read += [fn.reads(*[tracer.t, tracer.x] * 2, tracer.p)[3] for fn in of_ends if fn]  # type: ignore[union-attr]
    named = list(map(problem._seen_states.named, read))
    return [name for name in problem.delays if fold.cut.rest and any(x.get(name) for x in named)]


def folded(problem: Problem, lines: Array) -> Problem:
    fold, parts = Fold.of(problem), wrapping.by_name(problem)
    (_, step, count, _, holds), t0, rest = fold.cut, problem.t0, fold.cut.rest
    shapes = dict((problem._seen_states + problem._controls).items())
    if problem.periodic:
        raise ProblemError("Leave out periodic: with delays, the past would have to repeat too.")

    def dynamics(s: Array, *args: PyTree) -> dict[str, Array]:
        rates = problem._states.named(fold.along(problem.dynamics, s, *args))
        return {
            k: rate if k in problem.algebraic else fold.while_live(s, rate)
            for k, rate in rates.items()
        }

    def joints(s0: Array, x0: Named, sf: Array, xf: Named, p: Params) -> Array:
        return join([xf[name][:-1] - x0[name][1:] for name in problem._states.names])

    def idle(s: Array, x: Named, u: Named, p: Params) -> Array:
        """The controls of a step that has ended follow those of the one before."""
        return jnp.where(fold.is_live(s)[-1], 0, join([each[-1] - each[-2] for each in u.values()]))

    free = {k: v for k, v in parts["controls"].items() if k not in dict(holds)}
    constraints = [_constraint(fold, item) for item in problem.constraints]
    constraints += [Ends(joints, 0, 0)] * (count > 1) + [Path(idle, 0, 0)] * bool(rest and free)
    params, prices = dict(problem.params), list[Callable]()
    for name, starts in holds:
        params[held(name)], limits, price = _holds(
            name, problem._sampled()[name], shapes[name], starts
        )
        constraints, prices = constraints + limits, prices + price
    for name in _read_at_the_end(fold):
        params[_at_the_end(name)] = Free(problem._states.unpack(lines[1])[problem.delays[name].of])
        miss = lambda s, x, p, k=name: fold.states(s + fold.offsets, x)[k][-1] - p[_at_the_end(k)]
        constraints.append(At(t0 + rest, miss, 0, 0))

    def terminal_cost(s: Array, x: Named, p: Params) -> Array:
        own = problem.terminal_cost and problem.terminal_cost(
            *fold.end(x, p), own_params(problem, p)
        )
        moves = sum(price(p) for price in prices) * (-1 if problem.maximize else 1)
        return as_real(moves) if own is None else own.reshape(()) + moves  # type: ignore[union-attr]

    running = problem.running_cost and _constraint(fold, Integral(problem.running_cost)).fn
    of_ends = problem.ends_cost and _constraint(fold, Ends(problem.ends_cost)).fn
    due = [item.time for item in constraints if isinstance(item, At)]
    tf = t0 + step
    if is_traced(is_as_cut := _is_as_cut(fold)):
        tf = xp.where(is_as_cut, tf, np.nan)
    return Problem(
        dynamics,
        **_ends_of_steps(fold, lines),  # type: ignore[arg-type]
        t0=t0,
        tf=tf,
        controls={name: _repeated(each, shapes[name], count) for name, each in free.items()},
        algebraic={k: _repeated(each, shapes[k], count) for k, each in parts["algebraic"].items()},
        params=params,
        bounds=parts["bounds"],
        running_cost=running,
        terminal_cost=terminal_cost if problem.terminal_cost or prices else None,
        ends_cost=of_ends,
        maximize=problem.maximize,
        constraints=constraints,
        samples=problem.samples and _samples(fold, problem.samples),
        breaks=join([fold.placed(problem.breaks)[0], *due]),
    )
