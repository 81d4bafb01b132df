"""Named values as one flat vector, and back."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from math import prod

import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, join, split, xp
from optctl._problem.forms import Form


@dataclass(frozen=True)
class Layout:
    """Where each name lies in a flat vector. A `plain` layout stands for one bare array.

    A pytree has a dotted name for each leaf, and only the user sees it in its `form`.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    plain: bool = False
    form: Form | None = None

    @classmethod
    def of(cls, shapes: dict[str, tuple[int, ...]], plain: bool = False) -> "Layout":
        return cls(tuple(shapes), tuple(shapes.values()), plain)

    @cached_property
    def size(self) -> int:
        return sum(map(prod, self.shapes))

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = [0, *accumulate(map(prod, self.shapes))]
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.names)}

    @cached_property
    def labels(self) -> list[str]:
        """A name for each component, such as `v` or `position[2]`."""
        return [
            name + (str(list(index)) if shape else "")
            for name, shape in self.items()
            for index in np.ndindex(shape)
        ]

    @property
    def is_by_name(self) -> bool:
        """Whether the user has it as a dict, which can take more names."""
        return not (self.plain or (self.form and self.form.node is not None))

    def __add__(self, other: "Layout") -> "Layout":
        whole = Layout(self.names + other.names, self.shapes + other.shapes, form=self.form)
        return whole if other.names else self

    def items(self) -> list[tuple[str, tuple[int, ...]]]:
        return list(zip(self.names, self.shapes, strict=True))

    def named(self, values: PyTree) -> dict[str, PyTree]:
        """The user's value as a dict, also when it is a bare one."""
        is_bare = self.plain and not isinstance(values, dict)
        return {self.names[0]: values} if is_bare else self.flat(values)

    def flat(self, values: PyTree) -> PyTree:
        return self.form.flat(values) if self.form else values

    def tree(self, values: PyTree) -> PyTree:
        """The inverse of `flat`."""
        return self.form.tree(values) if self.form else values

    def bare(self, named: dict[str, PyTree]) -> PyTree:
        return named[self.names[0]] if self.plain else named

    def pack(self, values: PyTree) -> Array:
        named = self.named(values)
        return join(
            [
                named[name]
                if np.shape(named[name]) == shape
                else xp.broadcast_to(named[name], shape)
                for name, shape in self.items()
            ]
        )

    def unpack(self, flat: Array) -> PyTree:
        """The inverse of `pack`, along the last axis."""
        parts = zip(self.items(), split(flat, list(map(prod, self.shapes))), strict=True)
        return self.bare(
            {name: part.reshape(flat.shape[:-1] + shape) for (name, shape), part in parts}
        )


EMPTY = Layout((), ())
