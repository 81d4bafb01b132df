"""A quadratic program in stages, solved by a Riccati recursion.

Each stage has its own unknowns b, and the unknowns s that the one before hands on. With v = (b, s):

    minimise  sum of v' form v / 2 + linear' v    such that  the next s = link v + shift.

The first s is free. The pivots are all positive just when the program is convex, so a finite
factorisation is the test of that.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, xp
from optctl._numerics import dense
from optctl._numerics.dense import matmul, matvec, vecmat


class Chain(NamedTuple):
    stages: dense.Eliminated  # each form with b eliminated, which leaves the cost-to-go
    closed_loop: Float[Array, "stages s s"]  # s -> the next s, under the best b
    start: Float[Array, "s s"]  # the inverse of the cost-to-go at the start

    @property
    def definite(self) -> Array:
        return xp.all(xp.isfinite(self.start))


class Steps(NamedTuple):
    unknowns: Float[Array, "stages b+s ..."]
    future: Float[Array, "stages s ..."]  # the slope of the cost-to-go by the next s
    first: Float[Array, "s ..."]  # and by the first


def factor(
    forms: Array, links: Array, unread: np.ndarray, parallel: bool, given: np.ndarray | None = None
) -> Chain:
    """Nothing reads the `unread` entries of the first s, and the `given` ones are not free."""
    own = links.shape[2] - links.shape[1]
    stages = dense.riccati(forms, links, own, parallel)
    to_go = stages.rest[0] + np.diag(unread)
    if given is not None:
        to_go = xp.where(given | given[:, None], np.diag(given), to_go)
    start = dense.eliminate(to_go, len(unread)).inverse
    start = start if given is None else start * ~given
    return Chain(stages, links[..., own:] - matmul(links[..., :own], stages.gain), start)


def solve(
    chain: Chain,
    links: Array,
    linear: Array,
    shift: Array,
    parallel: bool,
    given: Array | None = None,
) -> Steps:
    """The right-hand sides may have a last axis, for several at once."""
    is_one = linear.ndim == 2
    times = matvec if is_one else matmul
    back = (lambda matrix, v: vecmat(v, matrix)) if is_one else (lambda m, v: matmul(m.mT, v))
    (inverse, gain, rest), closed_loop, start = chain
    own, parallel = links.shape[2] - links.shape[1], parallel and is_one
    to_go, by_own = xp.concatenate([rest[1:], xp.zeros_like(rest[:1])]), links[..., :own]

    # Backward, the slope of the cost-to-go at each edge. Forward, the step of s there.
    linear = linear + back(links, times(to_go, shift))
    forcing = linear[:, own:] - back(gain, linear[:, :own])
    slopes = dense.recurrence(closed_loop.mT, forcing, xp.zeros_like(shift[0]), True, parallel)
    offsets = -times(inverse, linear[:, :own] + back(by_own, slopes[1:]))
    if given is None:
        first = -times(start, slopes[0])
    else:
        first = given - times(start, slopes[0] + times(rest[0], given))
    edges = dense.recurrence(closed_loop, shift + times(by_own, offsets), first, False, parallel)
    unknowns = xp.concatenate([offsets - times(gain, edges[:-1]), edges[:-1]], axis=1)
    future = times(to_go, edges[1:]) + slopes[1:]
    return Steps(unknowns, future, slopes[0] + times(rest[0], first))
