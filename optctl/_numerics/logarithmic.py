"""The recursions over a mesh as associative scans, whose depth is the logarithm of its size.

They do several times the arithmetic of a plain loop, but all of one level at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from optctl._engine.arrays import Array

# A stage alone may be flat in a control. So this much curvature moves to it from the next.
_SHIFT = 1.0


def recurrence(matrices: Array, offsets: Array, first: Array, reverse: bool) -> Array:
    def composed(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0] @ earlier[0], jnp.matvec(later[0], earlier[1]) + later[1]

    products, sums = lax.associative_scan(composed, (matrices, offsets), reverse=reverse)
    parts = [first[None], jnp.matvec(products, first) + sums]
    return jnp.concatenate(parts[::-1] if reverse else parts)


class _Span(NamedTuple):
    """Some stages with their controls eliminated: the least cost from one state to another."""

    transition: Array
    reach: Array  # how far a unit of price on the last state moves it
    cost: Array  # of the first state, if the last is free


def _joined(later: _Span, earlier: _Span) -> _Span:
    size = earlier.cost.shape[-1]
    matrix = jnp.eye(size) + earlier.reach @ later.cost
    both = jnp.linalg.solve(matrix, jnp.concatenate([earlier.transition, earlier.reach], axis=-1))
    transition, reach = both[..., :size], both[..., size:]
    symmetric = lambda each: (each + each.mT) / 2
    return _Span(
        later.transition @ transition,
        symmetric(later.transition @ reach @ later.transition.mT + later.reach),
        symmetric(earlier.transition.mT @ later.cost @ transition + earlier.cost),
    )


def costs_to_go(forms: Array, links: Array, count: int) -> Array:
    """The quadratic form of all that follows each stage, whose first `count` unknowns are free."""
    size = links.shape[1]
    shift = _SHIFT * (jnp.arange(len(forms)) < len(forms) - 1)[:, None, None]
    forms = (
        jnp.asarray(forms + shift * links.mT @ links)
        .at[:, count:, count:]
        .add(-_SHIFT * jnp.eye(size))
    )
    coupling, steering = forms[:, :count, count:], links[..., :count]
    both = jnp.linalg.solve(forms[:, :count, :count], jnp.concatenate([coupling, steering.mT], -1))
    gain, reach = both[..., :size], steering @ both[..., size:]
    spans = _Span(
        links[..., count:] - steering @ gain, reach, forms[:, count:, count:] - coupling.mT @ gain
    )
    found = lax.associative_scan(_joined, spans, reverse=True).cost + _SHIFT * jnp.eye(size)
    return jnp.concatenate([found[1:], jnp.zeros_like(found[:1])])
