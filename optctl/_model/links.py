"""What joins the phases, and their ends to their starts.

All phases share one `theta`. Beside the design parameters and the free times, it holds each value
that a later phase may choose at its start, and a copy of each end value that is read elsewhere; a
row at that end ties the copy to it. So every link is a function of one point, like any other row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, join, padded, split
from optctl._engine.compiling import compiled
from optctl._engine.trees import Boxed, Params
from optctl._model.kernel import filled
from optctl._model.outputs import Derivatives
from optctl._model.spec import Spec
from optctl._problem.layout import Layout
from optctl._tracing.function import Function

TIMES, ENDS_COST = "the start, duration and end", "ends_cost"


class Site(NamedTuple):
    phase: int
    at_end: bool

    def key(self, name: str) -> str:
        """The name in `theta` of a variable's value here."""
        return f"{self.phase} {'end' if self.at_end else 'start'} {name}"

    def label(self, name: str) -> str:
        """Of the row that ties a copy."""
        return f"the {'end' if self.at_end else 'start'} of {name!r}"


def periodic_label(name: str) -> str:
    return f"periodic {name!r}"


class Role(NamedTuple):
    """What is fixed about a phase's place among the others."""

    name: str
    spec: Spec
    parent: int | None
    carried: tuple[str, ...]
    periodic: tuple[str, ...]
    ends_by_clock: bool  # whether it was given a `tf`, and not a duration
    pinned: tuple[int, ...]  # the states whose start the joint fixes, so that no limit can bind
    slots: tuple[
        int, ...
    ]  # for each of its theta, the entry of the shared one that it limits, or -1

    @property
    def chooses_end(self) -> bool:
        """Whether its duration is an unknown of its own."""
        return self.spec.free_time and self.slots[-1] >= 0


class Joint(NamedTuple):
    """The numbers and the functions of a phase's links."""

    reading: Float[Array, "p shared"]  # its theta is this times the shared one, plus the offset
    offset: Float[Array, " p"]
    clock: Float[Array, "2 shared+1"]  # likewise its start and its duration, with the offset last
    start: Float[Array, " n"]  # read where a state's start is fixed
    params: Boxed
    jump: Function | None
    ends: dict[str, Function]


class Sizes(NamedTuple):
    columns: tuple[Array, ...]  # of each phase
    theta: Array
    cost: Array
    origins: tuple[Array, ...]
    theta_origin: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Links:
    """At a site, the outputs are like a model's: the leap to the next start, a cost, and rows."""

    spec: Spec = field(metadata={"static": True})  # with room for the largest phase
    roles: tuple[Role, ...] = field(metadata={"static": True})
    # For each entry of theta, the site and the column there that give its guess and its scale.
    sources: tuple[tuple[Site, int], ...] = field(metadata={"static": True})
    joints: tuple[Joint, ...]
    params: Boxed  # the shared ones
    ends: dict[str, Function]  # of all phases at once, which the last end takes

    @property
    def sites(self) -> Iterator[Site]:
        for index, role in enumerate(self.roles):
            start = Site(index, False)
            if any(start.label(name) in role.spec.links.names for name in _seen(role).names):
                yield start
            yield Site(index, True)

    def shared_params(self, theta: Array) -> Params:
        named = self.spec.design.unpack(theta)
        return filled(
            self.params, {key.split(" ", 1)[1]: named[key] for key in named if key[0] == "*"}
        )

    def _outputs(self, sizes: Sizes, site: Site, variables: Array) -> Array:
        spec, (index, at_end) = self.spec, site
        role, joint, scale = self.roles[index], self.joints[index], sizes.columns[index]
        x, u, theta = split(variables, (spec.n, spec.m, spec.p))
        own, theta = role.spec, sizes.theta_origin + theta * sizes.theta
        origin = sizes.origins[index]
        here = own.states.named(own.states.unpack(origin[own.x] + x[: own.n] * scale[own.x]))
        here |= own.algebraic.unpack((origin[own.u] + u[: own.m] * scale[own.u])[own.z])
        reader = _Reader(self, site, here, theta, spec.design.unpack(theta))

        found = {
            site.label(name): value - reader.copies[site.key(name)]
            for name, value in here.items()
            if site.label(name) in own.links.names
        }
        if at_end:
            start, end = reader.times(index)
            found[TIMES] = join([start, end - start, end])
            for name in role.periodic:
                found[periodic_label(name)] = (
                    here[name] - reader.copies[Site(index, False).key(name)]
                )
            ends = *reader.ends(index), reader.params(index)
            found |= {label: fn(*ends) for label, fn in joint.ends.items()}
        is_last = index == len(self.roles) - 1
        if at_end and is_last and self.ends:
            names = [role.name for role in self.roles]
            by_phase = zip(*map(reader.ends, range(len(names))), strict=True)
            ends = (
                *(dict(zip(names, part, strict=True)) for part in by_phase),
                self.shared_params(theta),
            )
            found |= {label: fn(*ends) for label, fn in self.ends.items()}
        rows = own.links.pack({label: found.get(label, 0.0) for label in own.links.names})
        rows = rows / scale[own.g][: own.links.size]
        leap: Array = jnp.zeros(spec.n)
        if at_end and not is_last:
            following = self.roles[index + 1].spec
            start = reader.start(index + 1) - sizes.origins[index + 1][following.x]
            scaled = start / sizes.columns[index + 1][following.x]
            leap = padded(scaled, 0, spec.n - following.n) - x
        cost = found.get(ENDS_COST, 0.0) / sizes.cost
        return join([leap, cost, padded(rows, 0, spec.rows.size - own.links.size)])

    def values(self, sizes: Sizes, points: list[Array]) -> list[Array]:
        """`points` has the scaled variables at each of the sites."""
        return [self._outputs(sizes, *each) for each in zip(self.sites, points, strict=True)]


def _seen(role: Role) -> Layout:
    """What the user's functions find in `x`."""
    return role.spec.states + role.spec.algebraic


class _Reader(NamedTuple):
    """The ends of all phases in the user's units, as one site sees them."""

    links: Links
    site: Site
    here: dict[str, Array]
    theta: Array
    copies: dict[str, Array]

    def times(self, phase: int) -> tuple[Array, Array]:
        start, duration = self.links.joints[phase].clock @ jnp.append(self.theta, 1.0)
        return start, start + duration

    def values(self, site: Site) -> dict[str, Array]:
        """With zeros for those that nothing reads."""
        if site == self.site:
            return self.here
        seen = _seen(self.links.roles[site.phase]).items()
        return {name: self.copies.get(site.key(name), jnp.zeros(shape)) for name, shape in seen}

    def ends(self, phase: int) -> tuple:
        states, (t0, tf) = self.links.roles[phase].spec.states, self.times(phase)
        x0, xf = (states.bare(self.values(Site(phase, at_end))) for at_end in (False, True))
        return t0, x0, tf, xf

    def params(self, phase: int) -> Params:
        joint, design = self.links.joints[phase], self.links.roles[phase].spec.design
        return filled(joint.params, design.unpack(joint.reading @ self.theta))

    def start(self, phase: int) -> Array:
        role, joint = self.links.roles[phase], self.links.joints[phase]
        assert role.parent is not None
        before, states = self.links.roles[role.parent].spec.states, role.spec.states
        given = self.values(Site(role.parent, True))
        if joint.jump is not None:
            changed = joint.jump(self.times(phase)[0], before.bare(given), self.params(phase))
            given = given | before.named(changed)
        named = states.named(states.unpack(joint.start))
        for name in states.names:
            chosen = self.copies.get(Site(phase, False).key(name), named[name])
            named[name] = given[name] if name in role.carried else chosen
        return padded(states.pack(named), 0, role.spec.integrals.size)


@compiled(kernel=True)
def expansions(
    links: Links, sizes: Sizes, points: list[Array], prices: list[Array]
) -> list[Derivatives]:
    """At each site, with the Hessian of the outputs times their prices."""

    def expand(site: Site, point: Array, price: Array) -> Derivatives:
        def first_order(point: Array) -> tuple[Array, Array]:
            values, pull = jax.vjp(lambda point: links._outputs(sizes, site, point), point)
            return values, pull(price)[0]

        along = lambda direction: jax.jvp(first_order, (point,), (direction,))
        (values, _), slopes = jax.vmap(along, out_axes=(None, 1))(
            np.eye(len(point), dtype=point.dtype)
        )
        return Derivatives(values, *slopes)

    return list(map(expand, links.sites, points, prices))
