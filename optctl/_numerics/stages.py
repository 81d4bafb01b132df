"""The linear system of the inner states of every interval, under implicit collocation.

It has a block for each pair of nodes. Those off the diagonal are multiples of the identity, so
elimination by blocks takes a third of the arithmetic of the whole inverse.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, sub
from typing import NamedTuple

from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, stored, xp
from optctl._numerics import dense
from optctl._numerics.radau import Radau

# With fewer states, one product with the whole inverse is quicker than many with its blocks.
_MANY_STATES = 4


def _times(block: Array, right: Array) -> Array:
    if not (block.ndim and right.ndim):
        return block * right
    block, right = stored((block, right))
    if right.shape[-1] == 1:
        return dense.matvec(block, right[..., 0])[..., None]
    return dense.matmul(block, right)


def _left_times(block: Array, right: Array) -> Array:
    """The same with the block transposed."""
    if not block.ndim:
        return block * right
    return dense.vecmat(stored(right[..., 0]), block)[..., None]


class Stages(NamedTuple):
    """The factors L D U, with the inverses of D on the diagonal. A scalar stands for a block."""

    blocks: list[list[Array]]

    @classmethod
    def of(cls, rule: Radau, jacobians: Float[Array, "intervals nodes n n"]) -> "Stages":
        """Of the derivative of the defects; `jacobians` holds those of `weight * rate`."""
        count, n = jacobians.shape[1:3]
        if n < _MANY_STATES:
            return cls([[dense.inverse(rule.stage_matrix(jacobians))]])
        full = lambda block: block if block.ndim else block * xp.eye(n)
        blocks = [list(row) for row in as_real(-rule.slopes[:, 1:])]
        for k in range(count):
            blocks[k][k] = jacobians[:, k] + full(blocks[k][k])
        for k in range(count):
            blocks[k][k] = dense.inverse(blocks[k][k])
            for j in range(k + 1, count):
                scaled = _times(blocks[k][k], blocks[k][j])
                for i in range(k + 1, count):
                    blocks[i][j] = full(blocks[i][j]) - _times(blocks[i][k], scaled)
        return cls(blocks)

    def solve(self, right: Sequence[Float[Array, "intervals n columns"]]) -> Sequence[Array]:
        """The right-hand side and the answer have one part for each node."""
        return self._substituted(lambda i, j, part: _times(self.blocks[i][j], part), right)

    def solve_transposed(self, right: Sequence[Float[Array, "intervals n 1"]]) -> Sequence[Array]:
        return self._substituted(lambda i, j, part: _left_times(self.blocks[j][i], part), right)

    def _substituted(
        self, times: Callable[[int, int, Array], Array], right: Sequence[Array]
    ) -> Sequence[Array]:
        count, parts = len(self.blocks), list(right)
        if count == 1:
            return xp.split(stored(times(0, 0, xp.concatenate(parts, axis=1))), len(parts), axis=1)
        for k in range(count):
            rest = reduce(sub, (times(k, j, parts[j]) for j in range(k)), parts[k])
            parts[k] = stored(times(k, k, rest))
        for k in reversed(range(count - 1)):
            later = reduce(add, (times(k, j, parts[j]) for j in range(k + 1, count)))
            parts[k] = stored(parts[k] - times(k, k, later))
        return parts
