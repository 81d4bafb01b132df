"""Many arrays as a few, since XLA is slow to take and to give each one."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from math import prod
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np

from optctl._engine.arrays import Array, T, is_key
from optctl._engine.compiling import KEPT_KERNELS
from optctl._jax import Tracer

Types = tuple[tuple[tuple[int, ...], np.dtype], ...]
_LARGE = 2**14  # entries of an array that is not worth copying


class Packing:
    """One flat array for each type and kind. A large array, or a random key, stays by itself."""

    def __init__(self, types: Types, kinds: Sequence[Hashable] = ()) -> None:
        groups: dict[Hashable, list[int]] = {}
        for index, (shape, dtype) in enumerate(types):
            is_packed = isinstance(dtype, np.dtype) and prod(shape) < _LARGE
            key = (dtype, kinds[index] if kinds else None) if is_packed else index
            groups.setdefault(key, []).append(index)
        self.groups = [(group, types[group[0]][1]) for group in groups.values()]
        self.places: list[tuple[int, slice, tuple[int, ...]]] = [(0, slice(0), ())] * len(types)
        self.types = []
        for number, (group, dtype) in enumerate(self.groups):
            ends = [0, *accumulate(prod(types[index][0]) for index in group)]
            self.types.append(jax.ShapeDtypeStruct((ends[-1],), dtype))
            for index, span in zip(group, pairwise(ends), strict=True):
                self.places[index] = number, slice(*span), types[index][0]

    def packed(self, arrays: Sequence[Array]) -> list[Array]:
        concatenate: Callable = jnp.concatenate if _has_tracer(arrays) else np.concatenate
        return [
            concatenate([arrays[index] for index in group], axis=None, dtype=dtype)
            if len(group) > 1
            else arrays[group[0]].ravel()
            for group, dtype in self.groups
        ]

    def unpacked(self, flat: Sequence[Array]) -> list[Array]:
        """Any leading axes stay."""
        flat = [a if isinstance(a, Tracer) or is_key(a) else np.asarray(a) for a in flat]
        return [
            flat[k][..., span].reshape(flat[k].shape[:-1] + shape) for k, span, shape in self.places
        ]


def _has_tracer(arrays: Sequence[Array]) -> bool:
    return any(isinstance(each, Tracer) for each in arrays)


@dataclass(frozen=True)
class _Form:
    structure: jax.tree_util.PyTreeDef
    types: Types = field(hash=False)
    packing: Packing = field(compare=False)


@functools.lru_cache(KEPT_KERNELS)
def _form(
    structure: jax.tree_util.PyTreeDef, types: Types, kind: Callable[[str], Hashable]
) -> _Form:
    paths = jax.tree.leaves_with_path(structure.unflatten([0] * structure.num_leaves))
    kinds = [kind(jax.tree_util.keystr(path)) for path, _ in paths]
    return _Form(structure, types, Packing(types, kinds))


@jax.tree_util.register_pytree_node_class
class Packed(Generic[T]):
    """A pytree of arrays, as one that has few leaves."""

    def __init__(self, form: _Form, flat: Sequence[Array]) -> None:
        self.form, self.flat = form, flat

    @classmethod
    def of(cls, tree: T, kind: Callable[[str], Hashable]) -> "Packed[T]":
        """Arrays whose paths are of one `kind` go together, and are differentiated together."""
        arrays, structure = jax.tree.flatten(tree)
        form = _form(structure, tuple((each.shape, each.dtype) for each in arrays), kind)
        return cls(form, form.packing.packed(arrays))

    def _opened(self) -> T:
        return self.form.structure.unflatten(self.form.packing.unpacked(self.flat))

    _kept = functools.cached_property(_opened)

    def open(self) -> T:
        # A traced value must not outlive the loop that it was made in.
        return (
            self._opened() if _has_tracer(self.flat) or any(map(is_key, self.flat)) else self._kept
        )

    def tree_flatten(self) -> tuple[Sequence[Array], _Form]:
        return self.flat, self.form

    @classmethod
    def tree_unflatten(cls, form: _Form, flat: Sequence[Array]) -> "Packed[T]":
        return cls(form, flat)
