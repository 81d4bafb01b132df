"""Pytrees that carry the user's values into compiled code."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._engine.arrays import Array, is_array


class Record(eqx.Module):
    """A module whose methods are not pytrees: making them so costs each solve a third of a ms."""

    __getattribute__ = object.__getattribute__


@jax.tree_util.register_pytree_node_class
class Boxed:
    """Any pytree, as one whose leaves are all arrays. Its other leaves become static."""

    def __init__(self, arrays: Sequence[Array], skeleton: tuple) -> None:
        self.arrays, self.skeleton = list(arrays), skeleton

    @classmethod
    def of(cls, tree: PyTree) -> "Boxed":
        leaves, structure = jax.tree.flatten(tree)
        static = tuple(None if is_array(leaf) else leaf for leaf in leaves)
        return cls([leaf for leaf in leaves if is_array(leaf)], (structure, static))

    def open(self) -> PyTree:
        structure, static = self.skeleton
        arrays = iter(self.arrays)
        return structure.unflatten([next(arrays) if leaf is None else leaf for leaf in static])

    def tree_flatten(self) -> tuple:
        return self.arrays, self.skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: tuple, arrays: Sequence[Array]) -> "Boxed":
        return cls(arrays, skeleton)


Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]  # as a user may write an array
Variables: TypeAlias = Array | dict[str, Array]  # the states or the controls, bare or by name
Named: TypeAlias = Mapping[str, Array]
Params: TypeAlias = dict[str, PyTree]  # the user's own, which may hold anything
