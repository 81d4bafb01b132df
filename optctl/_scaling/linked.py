"""Scales for each phase, with one for the cost and for each shared parameter."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from optctl._engine.arrays import Array, finite, frozen, join, largest, padded, stored, xp
from optctl._model.ensemble import EnsembleModel
from optctl._model.links import Site
from optctl._model.model import Model
from optctl._model.phase import PhaseModel, Scales
from optctl._model.terms.prices import excess_over
from optctl._model.trajectory import Start
from optctl._scaling.rows import Binding, is_users_row, room_within
from optctl._scaling.scales import origins, scales_of

_OFFSET = 0.1  # of a probe from the guess, in scales, which shows slopes that vanish on it


def _hints(model: Model, index: int, earlier: list[Scales]) -> Array | float:
    """A state that a phase inherits is at least as large there as it was before."""
    assert model.links
    role = model.links.roles[index]
    if role.parent is None:
        return 0.0
    before, states = model.phases[role.parent].spec.states, role.spec.states
    sizes = before.named(before.unpack(earlier[role.parent].columns))
    known = [name for name in role.carried if (name, dict(states.items())[name]) in before.items()]
    hints = states.pack({name: sizes[name] if name in known else 0.0 for name in states.names})
    return padded(hints, 0, role.spec.variables - states.size)


def _with_shared_sizes(model: Model, starts: Sequence[Start], scales: list[Scales]) -> list[Scales]:
    """The least that any phase finds. One on which a parameter has no effect finds just 1."""
    designs = [phase.spec.theta.start + np.arange(phase.spec.design.size) for phase in model.phases]
    reads = [each[0][: len(own)] > 0 for each, own in zip(model.readings, designs, strict=True)]
    sizes = join([each.columns[own] for each, own in zip(scales, designs, strict=True)])[:, None]
    told = xp.where(xp.concatenate(reads) & (sizes != 1), sizes, np.inf)
    least = finite(xp.min(told, axis=0, initial=np.inf), 1.0)

    def shared(each: Scales, phase: PhaseModel, start: Start, reads: Array) -> Scales:
        first, columns = phase.spec.theta.start, each.columns
        own = xp.sum(reads * least, axis=1)
        columns = join([columns[:first], own, columns[first + len(own) :]])
        origin = stored(join([origins(phase, start.path, columns), each.origin[phase.spec.g]]))
        return each._replace(columns=columns, origin=origin)

    return list(map(shared, scales, model.phases, starts, reads))


def _at_sites(model: Model, starts: Sequence[Start]) -> Array:
    """The scaled variables."""
    paths = [start.path.scaled(phase) for start, phase in zip(starts, model.phases, strict=True)]

    def at(site: Site) -> Array:
        return paths[site.phase].variables(np.array([0.0, 1.0]))[-site.at_end, int(site.at_end)]

    spec, theta, points = model.spec, model.gathered(at), []
    for site in model.sites:
        columns = padded(at(site), 0, model.phases[site.phase].spec.rows.size)
        points.append(join([model.placed(site.phase, columns)[: spec.theta.start], theta]))
    return xp.stack(points)


def _link_sizes(model: Model, points: Array) -> Array:
    """By site, how much the cost and each row of the links change with the scaled variables.

    That of the cost is at least what the start pays for any soft ones.
    """
    spec = model.spec
    offsets = _OFFSET * np.abs(np.cos(np.arange(spec.variables), dtype=points.dtype))
    sizes = largest(finite(model.at_sites(points + offsets).jacobian[:, spec.n :]), 2)
    if not any((phase.spec.is_soft & phase.spec.is_link).any() for phase in model.phases):
        return sizes

    def paid(site: Site, rows: Array) -> Array:
        phase, own = model.phases[site.phase], model.phases[site.phase].spec
        if not (site.at_end and own.soft):
            return xp.zeros(())
        excess = excess_over(phase.bounds.last, padded(rows[: own.rows.size], own.variables, 0))
        return xp.sum(phase.scaled_prices.penalty(excess * own.is_link))

    rows = finite(model.link_values(points)[:, spec.n + 1 :])
    penalties = xp.stack(list(map(paid, model.sites, rows)))
    return xp.maximum(sizes, padded(penalties[:, None], 0, spec.rows.size))


def _at_their_limits(model: Model, points: Array, index: int, probed: Array, known: Array) -> Array:
    """The scales of a phase's columns, with its links sized where they bind."""
    phase, site = model.phases[index], model.sites.index(Site(index, True))
    spec, found = phase.spec, model.at_sites(points)
    own = slice(model.spec.n + 1, model.spec.n + 1 + spec.links.size)
    rows, slopes = (
        padded(each, spec.variables, spec.rows.size - spec.links.size)[None, None]
        for each in (found.values[site, own], largest(found.jacobian[site, own], 1))
    )
    room = xp.where(spec.is_link, room_within(phase.bounds.last, rows), np.inf)
    return Binding.of(phase, room, slopes).scale(probed, known)


def _has_cost(phase: PhaseModel) -> bool:
    costs = phase.kernel.running_cost, phase.kernel.terminal_cost, phase.timed_cost
    return any(costs) or phase.has_charges


def _of_members(model: EnsembleModel, starts: Sequence[Start]) -> tuple[Scales, ...]:
    """Each has its own, but for the cost, whose scale is the weighted mean of theirs."""

    def alone(member: Model, start: Start) -> tuple[Scales, Array]:
        weight, plain = member.first.weight, member.mapped(partial(replace, weight=None))
        assert weight is not None
        (own,) = scales_by_phase(plain, [start])
        return own, frozen(own.cost * weight * (_has_cost(member.first) or bool(member.links)))

    scales, costs = zip(*model.each_alone(alone, starts), strict=True)
    cost = xp.where(model.mean(costs) == 0, model.first.cost_scale, model.mean(costs))
    return tuple(own._replace(cost=cost + 0 * own.cost) for own in scales)


def scales_by_phase(model: Model, starts: Sequence[Start]) -> tuple[Scales, ...]:
    if isinstance(model, EnsembleModel):
        return _of_members(model, starts)
    if not model.links:
        return (scales_of(model.phases[0], starts[0]),)
    model, starts = frozen((model, starts))
    scales: list[Scales] = []
    for index, (phase, start) in enumerate(zip(model.phases, starts, strict=True)):
        scales.append(scales_of(phase, start, _hints(model, index, scales)))
    scales = _with_shared_sizes(model, starts, scales)
    probe = model.scaled([each._replace(cost=model.cost_scale) for each in scales])
    points = _at_sites(probe, starts)
    of_links = _link_sizes(probe, points)

    costs = [
        each.cost for each, phase in zip(scales, model.phases, strict=True) if _has_cost(phase)
    ]
    cost, stated = largest(join([*costs, of_links[:, 0]])), model.phases[0].stated_scales[-1]
    cost = model.cost_scale * xp.where(stated > 0, stated, xp.where(cost > 0, cost, 1.0))
    phase_of = np.array([site.phase for site in model.sites])

    def completed(index: int, each: Scales) -> Scales:
        spec, stated = model.phases[index].spec, model.phases[index].stated_scales[:-1]
        rows = largest(of_links[phase_of == index, 1 : 1 + spec.links.size], 0)
        rows = padded(rows, spec.variables, spec.rows.size - spec.links.size)
        if (spec.is_link & is_users_row(model.phases[index])).any():
            rows = _at_their_limits(probe, points, index, rows, starts[index].scale)
        columns = xp.where((rows > 0) & (stated == 0), rows, each.columns)
        return each._replace(columns=columns, cost=cost)

    return tuple(map(completed, range(len(scales)), scales))
