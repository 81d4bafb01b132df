"""The names and sizes of a problem: all that is fixed when a solver is compiled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optctl._engine.arrays import Array, xp
from optctl._problem.layout import EMPTY, Layout

STOP, TIMED, ORDER = "the stopping condition", "the samples", "the order of the breaks"
PACE = "the pace of the clock"  # real time per unit time, over what is usual


@dataclass(frozen=True)
class Spec:
    """Every limited quantity is a column. In order: x, u, theta, and the constraint rows.

    `x` holds the states and then the integrals of the `Integral` constraints. `u` holds the
    controls, the algebraic variables and their projections. `theta` holds the design parameters and
    then, if they are free, the shift of the start and the duration. The rows that link a phase to
    its start or to others come first, and the stopping condition is the last.
    """

    states: Layout
    integrals: Layout
    controls: Layout
    design: Layout
    rows: Layout
    constraints: tuple[tuple[str, str], ...]  # the label and the kind of each, in the user's order
    final: tuple[str, ...]  # the states that have a condition at the end
    bounded: tuple[str, ...]  # the states that have bounds
    boxed: bool  # whether some control has both a lower and an upper bound
    free_start: bool
    free_time: bool
    maximize: bool
    whole_path: bool = False  # whether the model has `path_terms`
    switches: int = 0  # switching times that a method has appended to theta
    algebraic: Layout = EMPTY
    projections: Layout = EMPTY  # a multiplier for each equation that a higher index hides
    equations: tuple[str, ...] = ()  # the rows of all algebraic equations
    links: Layout = EMPTY  # the rows that the links fill in; the model itself has zeros there
    free_t0: bool = False
    steps: int = 0  # of a model in discrete time
    soft: tuple[str, ...] = ()  # the constraints that have a price

    @cached_property
    def n(self) -> int:
        return self.states.size + self.integrals.size

    @cached_property
    def m(self) -> int:
        return self.controls.size + self.algebraic.size + self.projections.size

    @cached_property
    def p(self) -> int:
        return self.design.size + self.free_t0 + self.free_time + self.switches

    @cached_property
    def variables(self) -> int:
        return self.n + self.m + self.p

    @cached_property
    def columns(self) -> int:
        return self.variables + self.rows.size

    @property
    def x(self) -> slice:
        return slice(0, self.n)

    @property
    def u(self) -> slice:
        return slice(self.n, self.n + self.m)

    @property
    def theta(self) -> slice:
        return slice(self.n + self.m, self.variables)

    @property
    def z(self) -> slice:
        """The algebraic variables, within `u`."""
        return slice(self.controls.size, self.controls.size + self.algebraic.size)

    @property
    def is_start_time(self) -> np.ndarray:
        return self.free_t0 & (np.arange(self.variables) == self.theta.start + self.design.size)

    @property
    def is_duration(self) -> np.ndarray:
        return self.free_time & (np.arange(self.variables) == self.duration)

    @property
    def duration(self) -> int:
        """Its column, if it is free."""
        return self.theta.start + self.design.size + self.free_t0

    @property
    def own_rows(self) -> tuple[str, ...]:
        return self.rows.names[len(self.links.names) :]

    @cached_property
    def kinds(self) -> dict[str, str]:
        return dict(self.constraints) | dict.fromkeys(self.equations, "Path")

    @property
    def g(self) -> slice:
        return slice(self.variables, self.columns)

    @property
    def is_control(self) -> np.ndarray:
        return np.repeat([False, True, False], [self.n, self.m, self.p + self.rows.size])

    @property
    def follows(self) -> np.ndarray:
        """The columns that follow from the others: the states and the rows."""
        return np.repeat([True, False, True], [self.n, self.m + self.p, self.rows.size])

    def is_among(self, names: Sequence[str]) -> np.ndarray:
        return np.isin(np.arange(self.columns), self.columns_of(names))

    @cached_property
    def is_soft(self) -> np.ndarray:
        return self.is_among(self.soft)

    @cached_property
    def is_along(self) -> np.ndarray:
        """The rows that hold at all times."""
        return self.is_among(self.of_kind("Path"))

    @cached_property
    def is_link(self) -> np.ndarray:
        return self.is_among(self.links.names)

    @cached_property
    def is_pace(self) -> np.ndarray:
        return self.is_among([PACE] * (PACE in self.rows.names))

    @property
    def until(self) -> bool:
        return STOP in self.rows.names

    @property
    def labels(self) -> list[str]:
        """The user's name for each column."""
        variables = self.states.labels + self.integrals.labels + self.controls.labels
        return (
            variables
            + self.algebraic.labels
            + [f"the projection on {label}" for label in self.projections.labels]
            + self.design.labels
            + ["t0"] * self.free_t0
            + ["tf"] * self.free_time
            + ["a switch"] * self.switches
            + self.rows.labels
        )

    @property
    def keys(self) -> list[tuple[bool, str]]:
        """What tells the columns apart: a design parameter may share its name with a state."""
        return [
            (self.theta.start <= i < self.theta.stop, label) for i, label in enumerate(self.labels)
        ]

    @property
    def named_columns(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """The place and shape of all that has a scale, by name. The cost follows the columns."""
        found = {"cost": (slice(self.columns, self.columns + 1), ())}
        duration = Layout.of({"tf": ()} if self.free_time else {})
        for layout, start in (
            (self.rows, self.variables),
            (self.integrals, self.states.size),
            (duration, self.duration),
            (self.design, self.theta.start),
            (self.controls + self.algebraic, self.n),
            (self.states, 0),
        ):
            for name, shape in layout.items():
                part = layout.slices[name]
                key = name.split(" (")[0] if name in dict(self.constraints) else name
                found[key] = slice(start + part.start, start + part.stop), shape  # type: ignore[assignment]
        return found  # type: ignore[return-value]

    def with_switch_columns(self, count: int, columns: Array, new: Array | float) -> Array:
        """An array by column, with entries for `count` switches after the variables."""
        new = xp.broadcast_to(xp.asarray(new, columns.dtype), (*columns.shape[:-1], count))
        return xp.concatenate(
            [columns[..., : self.variables], new, columns[..., self.g.start :]], -1
        )

    def span(self, name: str) -> slice:
        """The columns of a state, or of a constraint by its label."""
        parts = (self.states, 0), (self.integrals, self.states.size), (self.rows, self.variables)
        layout, offset = next(part for part in parts if name in part[0].names)
        return slice(layout.slices[name].start + offset, layout.slices[name].stop + offset)

    def columns_of(self, names: Sequence[str]) -> list[int]:
        return [i for name in names for i in range(self.columns)[self.span(name)]]

    def of_kind(self, *kinds: str) -> list[str]:
        return [label for label, kind in self.kinds.items() if kind in kinds]

    @property
    def end_columns(self) -> list[int]:
        """The columns that are limited at one time only."""
        names = [*self.final, *self.of_kind("Integral", "Terminal", "At")]
        return self.columns_of(names + [STOP] * self.until)

    @property
    def path_columns(self) -> list[int]:
        """The columns other than controls that the user limits all along."""
        return self.columns_of([*self.bounded, *self.of_kind("Path")])

    @property
    def path_rows(self) -> np.ndarray:
        """The columns of the user's `Path` constraints."""
        labels = [label for label, kind in self.constraints if kind == "Path"]
        return np.array(self.columns_of(labels), int)

    @property
    def held_columns(self) -> np.ndarray:
        """Those, and the stopping condition, which must keep its sign until the end."""
        return np.array(self.path_columns + [self.columns - 1] * self.until, int)
