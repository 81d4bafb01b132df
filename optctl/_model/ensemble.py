"""The model of an ensemble: one phase for each member, and what they share.

Under NumPy each member stands by itself, with any mesh. In a trace, those of one form are a stack,
so that one `vmap` serves them all.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optctl._engine import stacks
from optctl._engine.arrays import Array, as_real, epsilon, frozen, join, xp
from optctl._engine.trees import Boxed, Params
from optctl._errors import ProblemError
from optctl._jax import is_eager
from optctl._model.breaks.pulses import Span
from optctl._model.linking import linked, room_for
from optctl._model.links import Links
from optctl._model.model import Model
from optctl._model.phase import PhaseModel
from optctl._model.spec import Spec
from optctl._model.translate import has_moving_breaks
from optctl._problem.ensemble import Ensemble
from optctl._problem.layout import Layout
from optctl._problem.stages import in_member

R = TypeVar("R")
_SAME_POINT = 1e3  # machine epsilons of unit time


class Roster(NamedTuple):
    names: tuple[str, ...]
    counts: stacks.Counts  # of each of the model's phases
    controls: tuple[str, ...]  # that are shared
    params: tuple[str, ...]
    devices: tuple[jax.Device, ...] | None
    spec: Spec  # with room for the largest member


def _columns(layout: Layout, names: Sequence[str]) -> np.ndarray:
    """A design parameter inside a pytree has the name of that, and then its path."""
    within = lambda key, name: key == name or key.startswith((f"{name}[", f"{name}."))
    spans = [span for name in names for key, span in layout.slices.items() if within(key, name)]
    return np.array([k for span in spans for k in range(span.start, span.stop)], int)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class EnsembleModel(Model):
    own_links: tuple[Links | None, ...]  # between the ends of each member
    until: Array  # on unit time
    roster: Roster = field(metadata={"static": True})

    @classmethod
    def of(cls, ensemble: Ensemble, spans: Mapping[str, Span]) -> "EnsembleModel":
        def translated(boxed: Boxed, weight: Array, span: Span | None) -> Model:
            model = linked(boxed.open(), spans={"": span} if span else {})
            if has_moving_breaks(model.phases[0]):
                raise ProblemError(
                    "Fix the free time or parameter that moves a break in time, or smooth the "
                    "break: an ensemble cannot take one that moves."
                )
            weight = xp.maximum(weight, epsilon() ** 2)  # since the cost's scale is divided by it
            return model.mapped(lambda phase: replace(phase, weight=weight))

        names, counts, boxes = ensemble._names, ensemble._counts, ensemble._stacks
        weights = tuple(xp.split(xp.asarray(ensemble._weights), np.cumsum(counts)[:-1]))
        if is_eager():
            boxes, weights = (stacks.one_by_one(each, counts) for each in (boxes, weights))  # type: ignore[assignment]
            counts = (0,) * len(names)
        models, firsts = [], np.cumsum([0, *np.maximum(counts, 1)])
        for box, weight, count, first in zip(boxes, weights, counts, firsts, strict=False):
            with in_member(names[first]):
                span = None if count else spans.get(names[first])
                models.append(stacks.at_once(translated, count, box, weight, span))
        controls, first = ensemble._shared_controls, ensemble._examples[0]
        params = tuple(name for name in ensemble.share if name not in controls)
        specs = [model.spec for model in models]
        spec = room_for(specs, Layout.of({"theta": (max(each.p for each in specs),)}))
        until = 1 if ensemble.until is None else (ensemble.until - first.t0) / (first.tf - first.t0)
        return cls(
            phases=tuple(model.phases[0] for model in models),
            own_links=tuple(model.links for model in models),
            until=as_real(frozen(until)),
            roster=Roster(names, counts, controls, params, ensemble.devices, spec),
        )

    @property
    def spec(self) -> Spec:
        return self.roster.spec

    @property
    def names(self) -> tuple[str, ...]:
        return self.roster.names

    @property
    def members(self) -> int:
        return len(self.roster.names)

    @property
    def first(self) -> PhaseModel:
        return self.of_first(self.phases)

    def of_first(self, by_phase: Sequence[R]) -> R:
        return stacks.member(by_phase[0], 0) if self.roster.counts[0] else by_phase[0]

    @property
    def cost_scale(self) -> Array:
        return self.of_first([self.phases[0].whole_scale])

    def each(self, fn: Callable[..., R], *by_phase: Iterable) -> list[R]:
        return self.each_alone(lambda model, *own: fn(model.phases[0], *own), *by_phase)

    def each_alone(self, fn: Callable[..., R], *by_phase: Iterable) -> list[R]:
        """As `each`, but it hands over a member as a whole `Model`."""
        models = (Model((p,), links) for p, links in zip(self.phases, self.own_links, strict=True))
        each = zip(self.roster.counts, models, *by_phase, strict=True)
        return [self._sharded(stacks.at_once(fn, *parts), parts[0]) for parts in each]

    def _sharded(self, stack: R, count: int) -> R:
        devices = self.roster.devices
        if is_eager() or not devices or count < len(devices):
            return stack
        sharding = NamedSharding(Mesh(np.array(devices), ("members",)), PartitionSpec("members"))
        return jax.lax.with_sharding_constraint(stack, sharding)

    def mean(self, by_phase: Sequence[Array]) -> Array:
        """Over the members."""
        each = zip(by_phase, self.roster.counts, strict=True)
        return xp.asarray(sum(xp.sum(a, 0) if count else a for a, count in each)) / self.members

    def shared_columns(self, spec: Spec) -> tuple[np.ndarray, np.ndarray]:
        """Among a member's controls, and in its theta."""
        roster = self.roster
        return _columns(spec.controls, roster.controls), _columns(spec.design, roster.params)

    def shared_params(self, params: Params) -> Params:
        return {name: params[name] for name in self.roster.params}

    def is_shared(self, edges: Array) -> Array:
        """Whether the controls are, in each interval."""
        return (edges[1:] + edges[:-1]) / 2 < self.until

    def common_knots(self, by_phase: Sequence[Array], most: int | None = None) -> Array:
        """Those of all members and the end of sharing, filled up with the end to `most`."""
        knots = xp.sort(join([*by_phase, self.until]))
        is_new = (xp.diff(knots, prepend=-1) > _SAME_POINT * epsilon()) & (knots < 1 - epsilon())
        knots = knots[is_new] if is_eager() else xp.sort(xp.where(is_new, knots, 1))
        return join([knots[:most], 1.0])

    def has_one_mesh(self, by_phase: Sequence[Array]) -> Array:
        """As shared controls need, with a point where their sharing ends."""
        if not self.roster.controls:
            return np.asarray(True)
        edges = self.of_first(by_phase)
        misses = [*(own - edges for own in by_phase), xp.min(xp.abs(edges - self.until))]
        return xp.max(xp.abs(join(misses))) < epsilon() ** 0.5

    def restacked(self, counts: stacks.Counts) -> "EnsembleModel":
        """From single members, with those of each run as a stack."""
        phases, links = (stacks.in_stacks(each, counts) for each in (self.phases, self.own_links))
        roster = self.roster._replace(counts=counts)
        return replace(self, phases=phases, own_links=links, roster=roster)  # type: ignore[arg-type]
