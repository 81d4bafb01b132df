"""Points near the guess, at which the slopes of the model show how its variables are coupled."""

from typing import NamedTuple

import numpy as np

from optctl._engine.arrays import Array, epsilon, finite, join, largest, xp
from optctl._model import outputs
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.trajectory import Start

PROBES = 5  # along the path
OFFSET = 0.1  # of a probe from the guess, which shows couplings that vanish on it, as u**2 at 0
_GOLDEN_ANGLE = 2.4  # spreads the offsets without a pattern
# A probe whose slopes are this many times those of the guess has left the model's domain, as one
# inside the Earth does.
_SLOPE_OUTSIDE = 100.0
# A terminal cost counts as at most this many times a parabola, seen this much closer to the end.
_STEEPER, _CLOSER = 100.0, 30.0
_ROUNDINGS = 16
_MOVE = 0.2  # of its size: how far a control is moved, to see whether it acts linearly
_MOST_MOVES = 8  # further controls share these probes, or the work would be cubic in their number
_MARGIN = 0.02  # a probe keeps this share of its size from a bound, where the model may fail


def _no_steeper(slopes: Array, at_the_end: Array, size: Array) -> Array:
    """Of the terminal cost, at each probe. A steep one would hide all else where the path ends."""
    effects, most = largest(finite(slopes) * size, 1), _STEEPER * largest(at_the_end * size)
    return slopes * xp.where((most > 0) & (effects > most), most / effects, 1)[:, None]


class Reading(NamedTuple):
    slopes: Array  # of the rates, the running cost, that on the guess, the terminal cost, the rows
    rates: Array
    linearised: tuple[Array, Array]  # the rates' slopes and the rates, in the middle of the guess
    is_outside: Array
    rows: Array  # in the middle of the guess


class Probes(NamedTuple):
    """First those along the path. Then copies of the middle one: one with each control moved."""

    points: Point
    base: Array
    offsets: np.ndarray
    moves: np.ndarray

    @classmethod
    def of(cls, model: PhaseModel, start: Start) -> "Probes":
        spec, path = model.spec, start.path
        picks = np.append(np.linspace(0, 1, PROBES), np.full(min(spec.m, _MOST_MOVES), 0.5))
        picks = (picks * (len(path.spent) - 1)).round().astype(int)
        points = model.locate((path.edges[picks] + path.edges[picks + 1]) / 2)
        guessed = [curve.coefficients[picks, 1] for curve in (path.x, path.u)]
        base = xp.concatenate([*guessed, xp.tile(path.theta, (len(picks), 1))], axis=1)
        offsets = OFFSET * np.cos(_GOLDEN_ANGLE * np.arange(base.size)).reshape(base.shape)
        offsets[:, spec.theta] = np.abs(offsets[:, spec.theta])
        offsets[:, spec.variables - spec.switches :] = 0
        offsets[PROBES:] = offsets[PROBES // 2]
        moves = np.zeros(base.shape)
        moves[PROBES + np.arange(spec.m) % _MOST_MOVES, np.arange(spec.variables)[spec.u]] = 1
        return cls(points, base, offsets, moves)

    def pulsed(self, model: PhaseModel) -> Array:
        """How far each state is driven between the marks of any pulses, which no probe meets."""
        at, times = self.base[PROBES // 2], xp.sort(join(model.marks))
        if len(times) < 2:
            return xp.zeros(model.spec.n)
        tau = (times - model.start_time(at[model.spec.theta])) / model.duration(
            at[model.spec.theta]
        )
        sites = outputs.Sites(model.locate((tau[1:] + tau[:-1]) / 2), xp.diff(tau))
        changes = outputs.evaluate(model, sites, xp.tile(at, (len(tau) - 1, 1)))[:, model.spec.x]
        return xp.sum(xp.abs(finite(changes)), axis=0)

    def read(self, model: PhaseModel, size: Array, reach: Array) -> Reading:
        """`reach` shortens the states' offsets."""
        lo, hi = model.bounds.along[:, : model.spec.variables]
        room = xp.minimum(size, hi - lo)
        offsets = self.offsets * xp.where(np.arange(len(size)) < model.spec.n, reach, 1)
        at = xp.clip(self.base + offsets * size, lo + _MARGIN * room, hi - _MARGIN * room)
        at = at + self.moves * _MOVE * room * xp.where(at - lo > hi - at, -1, 1)
        # The two costs share an output. So a probe is taken for each, and the guess for both.
        points = Point(*(xp.stack([part] * 4) for part in self.points))
        weights, is_end = np.array([[1.0, 0, 1, 0], [0, 1, 1, 1]])[..., None]
        sites, base = outputs.Sites(points, weights, is_end > 0, True), xp.clip(self.base, lo, hi)
        at = xp.stack([at, at, base, base + (at - base) / _CLOSER])
        (values, slopes, _), n = outputs.differentiate(model, sites, at), model.spec.n
        # A guess at rest, or at the least cost, is so only to the rounding of its values.
        rounding = _ROUNDINGS * epsilon() * xp.abs(model.origin[: len(size)] + at)
        noise = xp.sum(xp.abs(finite(slopes[:, :, :n])) * rounding[:, :, None], axis=-1)
        rates = xp.where(xp.abs(values[..., :n]) < noise, 0, values[..., :n])
        of_guess, turn = slopes[2, :, n], slopes[0, :, n] + slopes[1, :, n] - slopes[2, :, n]
        is_flat = xp.abs(of_guess * (at[0] - at[2])) < rounding[2] * xp.abs(turn)
        of_guess = xp.where(is_flat & (size > 0), 0, of_guess)
        terminal = _no_steeper(slopes[1, :, n], _CLOSER * slopes[3, PROBES - 1, n], size)[:, None]
        parts = slopes[0, :, : n + 1], of_guess[:, None], terminal, slopes[1, :, n + 1 :]
        probed, guessed = (largest(slopes[i, :, :n] * size, (0, 2)) for i in (0, 2))
        is_outside = xp.any((size[:n] > 0) & (probed > _SLOPE_OUTSIDE * (guessed + size[:n])))
        linearised = finite(slopes[2, PROBES // 2, :n]), finite(rates[2, PROBES // 2])
        rows = finite(values[2, PROBES // 2, n + 1 :])
        return Reading(xp.concatenate(parts, axis=1), rates[0], linearised, is_outside, rows)
