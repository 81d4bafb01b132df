"""Chains that share some of their unknowns.

With those held, each member is a chain of its own. Its reaction to a unit step in each of them is
its part of a small dense system, the Schur complement. So time and memory are linear in the
members, and that system and the chains are all definite just when the whole program is convex.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from optctl._engine import control
from optctl._engine.arrays import Array, padded, xp
from optctl._jax import is_eager
from optctl._numerics import chains
from optctl._numerics.dense import matmul


class Sharing(NamedTuple):
    """A member's shared unknowns: some of the b of its first stages, and some of its first s.

    Each step is a factor times the common one.
    """

    of_b: np.ndarray  # their places
    of_s: np.ndarray
    b_factors: Float[Array, "stages shared_b"]  # or zero, where that is the member's own
    s_factors: Float[Array, " shared_s"]

    def is_own(self, links: Array) -> Bool[Array, "stages b+s"]:
        factors = padded(self.b_factors.T, 0, len(links) - len(self.b_factors)).T
        return factors @ np.eye(links.shape[2], dtype=factors.dtype)[self.of_b] == 0


class Member(NamedTuple):
    forms: Array
    links: Array
    chain: chains.Chain  # with the shared unknowns held


def factor(sharing: Sharing, forms: Array, links: Array, unread: np.ndarray) -> Member:
    is_own, given = sharing.is_own(links), np.isin(np.arange(len(unread)), sharing.of_s)
    held = xp.where(is_own[:, None] & is_own[..., None], forms, xp.eye(forms.shape[1]))
    chain = chains.factor(held, links * is_own[:, None], unread, False, given)
    return Member(forms, links, chain)


def respond(
    sharing: Sharing,
    member: Member,
    linear: Float[Array, "stages b+s sides"],
    shift: Float[Array, "stages s sides"],
    common: Float[Array, "shared sides"],
) -> tuple[chains.Steps, Float[Array, "shared sides"]]:
    """The best steps for these of the shared unknowns, and the slope of the cost by those."""
    (of_b, of_s, b_factors, s_factors), (forms, links, chain) = sharing, member
    count, sides, unit = len(b_factors), common.shape[1], np.eye(forms.shape[1], dtype=forms.dtype)
    b = b_factors[..., None] * common[: b_factors.size].reshape(*b_factors.shape, sides)
    b = xp.concatenate([b, xp.zeros((len(links) - count, len(of_b), sides), b.dtype)])
    s = unit[: links.shape[1], of_s] @ (s_factors[:, None] * common[b_factors.size :])
    is_own = sharing.is_own(links)
    pushed = (linear + matmul(forms[..., of_b], b)) * is_own[..., None]
    shifted = shift + matmul(links[..., of_b], b)
    steps = chains.solve(chain, links * is_own[:, None], pushed, shifted, False, s)
    unknowns = steps.unknowns + matmul(unit[None, :, of_b], b)
    slopes = linear[:, of_b] + matmul(forms[:, of_b], unknowns)
    slopes = (slopes + matmul(links[..., of_b].mT, steps.future))[:count] * b_factors[..., None]
    parts = [slopes.reshape(b_factors.size, sides), s_factors[:, None] * steps.first[of_s]]
    return steps._replace(unknowns=unknowns), xp.concatenate(parts)


def _cut(matrices: Array, rows: int) -> tuple[Array, Array]:
    return matrices[..., :rows, :], matrices[..., rows:, :]


def _condensed(sharing: Sharing, member: Member) -> Float[Array, "stages s+shared_b s+shared_b"]:
    """For each stage that shares, the map from the next slope p and its shared step w to the slope
    before it and to its rows of the complement, which count twice beyond the diagonal.

    The member's own unknowns answer every p. A Gramian carries that forward, in the place of a
    sweep for each shared unknown.
    """
    (forms, links, ((inverse, gain, rest), closed_loop, start)), of_b = member, sharing.of_b
    count, own = len(sharing.b_factors), links.shape[2] - links.shape[1]
    is_own, factors = sharing.is_own(links)[:count], sharing.b_factors[:, None]
    to_go = xp.concatenate([rest[1:], xp.zeros_like(rest[:1])])
    forms, links, inverse, gain, closed_loop, to_go = (  # type: ignore[assignment]
        each[:count] for each in (forms, links, inverse, gain, closed_loop, to_go)
    )
    by_w, by_b = links[..., of_b] * factors, (links * is_own[:, None])[..., :own]
    pulls = forms[..., of_b] * factors + matmul(links.mT, matmul(to_go, by_w))
    on_b, on_s = _cut(pulls * is_own[..., None], own)
    answer, forcing = matmul(inverse, on_b), on_s - matmul(gain.mT, on_b)

    def spread(gramian: Array, loop: Array, gained: Array) -> tuple[Array, Array]:
        return matmul(matmul(loop, gramian), loop.mT) + gained, gramian

    gains = matmul(by_b, matmul(inverse, by_b.mT))
    yielded = matmul(control.scan(spread, start, closed_loop, gains)[1], forcing)
    direct = pulls[:, of_b] * factors.mT - matmul(on_b.mT, answer) - matmul(forcing.mT, yielded)
    onward = by_w - matmul(by_b, answer) - matmul(closed_loop, yielded)
    rows = [closed_loop.mT, forcing], [2 * onward.mT, direct]
    return xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=1)


def curvature(sharing: Sharing, member: Member) -> Float[Array, "shared shared"]:
    """A member's part of the Schur complement is the symmetric part of this."""
    (count, width), to_go, start = (
        sharing.b_factors.shape,
        member.chain.stages.rest[0],
        member.chain.start,
    )
    unit, size = np.eye(count * width + len(sharing.of_s), dtype=to_go.dtype), len(to_go)
    slope: Array = xp.zeros((size, len(unit)), unit.dtype)
    rows: Array = unit[:0]
    if count * width:
        step = lambda p, matrix, w: _cut(matmul(matrix, xp.concatenate([p, w])), size)
        steps = unit[: count * width].reshape(count, width, -1)
        slope, rows = control.scan(step, slope, _condensed(sharing, member), steps, reverse=True)
    given = np.eye(size, dtype=unit.dtype)[:, sharing.of_s] * sharing.s_factors
    first = given - matmul(start, matmul(to_go, given))
    slope = 2 * slope + matmul(matmul(to_go, given), unit[count * width :])
    return xp.concatenate([rows.reshape(count * width, len(unit)), matmul(first.T, slope)])


class Coupled(NamedTuple):
    members: Sequence[Member]
    root: Float[Array, "shared shared"]  # the Cholesky factor of the Schur complement, or NaN

    @classmethod
    def of(cls, members: Sequence[Member], complement: Array) -> "Coupled":
        """An unknown that no member takes gets a curvature of its own."""
        matrix = (complement + complement.T) / 2 + xp.diag(xp.all(complement == 0, axis=0))
        try:
            return cls(members, xp.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return cls(members, np.nan * matrix)

    @property
    def definite(self) -> Array:
        starts = [xp.all(xp.isfinite(each.chain.start)) for each in self.members]
        return xp.all(xp.stack(starts)) & xp.all(xp.isfinite(self.root))

    def common_step(self, slopes: Array) -> Array:
        if not len(slopes):
            return slopes
        if is_eager():
            return -scipy.linalg.cho_solve((self.root, True), slopes, check_finite=False)
        from jax.scipy import linalg

        return -linalg.cho_solve((self.root, True), slopes)
