"""A named problem with a naive guess and its known optimum."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType

import jax.numpy as jnp

from optctl._problem.problem import Problem


@dataclass(frozen=True)
class Example:
    """A named problem, with a naive guess and its known optimum.

    Attributes:
        problem: The statement.
        guess: A naive guess, for `solve`.
        cost: The known optimum, or `None`.
        rtol: How near to it a solve comes.
        source: How that value was found.
        build: `build(oc, m)` takes the API and a maths module, so that one statement also serves a
            peer.

    Example:
        ```python
        goddard = oc.examples.goddard
        print(oc.solve(goddard.problem, guess=goddard.guess).cost, goddard.cost)
        ```
    """

    build: Callable[[ModuleType, ModuleType], Problem] = field(repr=False)
    cost: float | None
    source: str
    rtol: float = 1e-5
    guess: dict[str, object] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        return self.build(importlib.import_module("optctl"), jnp)


def collect(examples: dict[str, Example]) -> Callable:
    """A decorator that files each statement in `examples` under its function's name."""

    def example(cost: float | None, source: str, rtol: float = 1e-5, **guess: object) -> Callable:
        def register(build: Callable) -> Callable:
            examples[build.__name__] = Example(build, cost, source, rtol, guess)
            return build

        return register

    return example
