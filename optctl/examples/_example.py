"""A named problem with a naive guess and its known optimum."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import cast

import jax.numpy as jnp
from jaxtyping import PyTree

from optctl._problem import markers
from optctl._problem.problem import Problem


class _Names:
    """The part of the API that the statements use."""

    Problem, Free, Until = Problem, markers.Free, markers.Until
    Path, Integral, Terminal, At = markers.Path, markers.Integral, markers.Terminal, markers.At


@dataclass(frozen=True)
class Example:
    """`problem` solves from `guess` to within `rtol` of `cost`, which is None if none is known.

    `build(oc, m)` takes the API and a maths module, so that one statement also serves a peer.
    """

    build: Callable[[ModuleType, ModuleType], Problem] = field(repr=False)
    cost: float | None
    source: str
    rtol: float = 1e-5
    guess: dict[str, PyTree] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        return self.build(cast(ModuleType, _Names), jnp)


def collect(examples: dict[str, Example]) -> Callable:
    """A decorator that files each statement in `examples` under its function's name."""

    def example(cost: float | None, source: str, rtol: float = 1e-5, **guess: PyTree) -> Callable:
        def register(build: Callable) -> Callable:
            examples[build.__name__] = Example(build, cost, source, rtol, guess)
            return build

        return register

    return example
