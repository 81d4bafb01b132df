"""Named problems, each with a naive guess and, where one is known, its optimum.

`optctl.examples.goddard` is an `Example`; `ALL` has them all by name.
"""

import importlib

from optctl.examples import _literature, _papers, _standard
from optctl.examples._example import Example
from optctl.examples._quasi_steady import quasi_steady_climb

BENCHMARK: dict[str, Example] = _standard.CASES | _papers.CASES
ALL: dict[str, Example] = BENCHMARK | _papers.FLIGHTS | _literature.CASES

__all__ = ["ALL", "BENCHMARK", "Example", "quasi_steady_climb", "stol"]


def __getattr__(name: str) -> Example:
    if name == "stol":
        return importlib.import_module("optctl.examples.stol")  # type: ignore[return-value]
    if name not in ALL:
        raise AttributeError(f"There is no example {name!r}, only {', '.join(ALL)}.")
    return ALL[name]


def __dir__() -> list[str]:
    return [*__all__, *ALL]
