"""What there is to draw of one phase."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from optctl._engine.arrays import Array, epsilon, to_host
from optctl._model.result import Result
from optctl._numerics.curve import Curve, spread
from optctl._problem.layout import Layout

NODES = np.linspace(0, 1, 7)  # of each interval, with both its ends, so that jumps stay sharp
_NO_LIMITS = np.array([-np.inf, np.inf])
_STILL = 10.0  # times the root of the precision, in its scale: a move that is only round-off
_MET = 1e-4  # of its scale

Kind = Literal["state", "control", "path", "costate", "excess", "measured", "residual"]


class Line(NamedTuple):
    kind: Kind
    name: str  # of its array
    label: str
    times: Array
    values: Array
    limits: Array = _NO_LIMITS
    std: np.ndarray | None = None
    data: tuple[Array, Array] | None = None  # times and values to mark beside it


def times_of(phase: Result) -> np.ndarray:
    return np.ravel(spread(np.asarray(phase.t), NODES))


def _without_round_off(values: np.ndarray, scale: Array) -> np.ndarray:
    noise = min(_STILL * epsilon() ** 0.5, 1e-4) * abs(float(scale))
    if not np.ptp(values) <= max(noise, 100 * epsilon() * np.max(np.abs(values))):
        return values
    level = np.median(values)
    return np.full_like(values, level if abs(level) > noise else 0)


def _names(layout: Layout) -> list[tuple[str, str]]:
    """Of the array and of the entry, for each component."""
    arrays = [name for name, part in layout.slices.items() for _ in range(part.start, part.stop)]
    return list(zip(arrays, layout.labels, strict=True))


def _short(label: str) -> str:
    """That of a constraint, without its kind, and by its function's name if it has one."""
    number, _, rest = label.partition(" (")
    kind, _, entry = rest.rpartition(")")
    return (kind.partition(" ")[2] or number) + entry


def lines_of(result: Result) -> Iterator[Line]:
    phase, times = to_host(result.only), times_of(result)
    spec, path, scale, limits = phase.spec, phase.path, phase.scale, phase.limits.along
    flat = lambda curve: curve.at(NODES).reshape(len(times), -1).T
    x, u, variance = flat(path.x), flat(path.u), result.details.get("_variance")
    spreads = None if variance is None else flat(Curve(path.edges, np.asarray(variance)))

    def line(kind: Kind, names: tuple[str, str], values: np.ndarray, column: int) -> Line:
        return Line(
            kind, *names, times, _without_round_off(values, scale[column]), limits[:, column]
        )

    for i, names in enumerate(_names(spec.states)):
        std = None if spreads is None else np.sqrt(np.maximum(spreads[i], 0))
        yield line("state", names, x[i], i)._replace(std=std)
    for i, names in enumerate(_names(spec.algebraic), spec.z.start):
        yield line("state", names, u[i], spec.n + i)
    for i, names in enumerate(_names(spec.controls)):
        yield line("control", names, u[i], spec.n + i)
    rows = [(_short(name), _short(label)) for name, label in _names(spec.rows)]
    for values, column in zip(flat(phase.outputs)[1:], spec.path_rows, strict=False):
        # Between the points, a limit holds only to its tolerance.
        lo, hi = limits[:, column]
        is_equality = lo == hi and np.max(np.abs(values - lo)) <= _MET * abs(scale[column])
        values = np.full_like(values, lo) if is_equality else values
        yield line("path", rows[column - spec.variables], values, column)
    for values, size, names in zip(flat(path.costate), scale, _names(spec.states), strict=False):
        name, label = (f"costate of {each}" for each in names)
        yield Line("costate", name, label, times, _without_round_off(values, scale[-1] / size))
    for column in np.flatnonzero(spec.is_soft & spec.is_along):
        name, label = (f"excess of {each}" for each in rows[column - spec.variables])
        most = np.asarray(phase.excess_along)[:, column]
        yield Line("excess", name, label, times, np.repeat(most, len(NODES)))


def with_fit(result: Result, lines: list[Line]) -> list[Line]:
    """A state that is measured gets its data. The residuals are in standard deviations."""
    fit, more = to_host(result.only.fit), list[Line]()
    if fit is None:
        return lines
    for i, (name, label) in enumerate(_names(fit.layout)):
        is_read = fit.weights[:, i] > 0
        times, values, model = fit.times[is_read], fit.values[is_read, i], fit.predicted[is_read, i]
        is_it = lambda line, label=label: line.kind == "state" and line.label == label
        if fit.is_of_states and any(map(is_it, lines)):
            lines = [line._replace(data=(times, values)) if is_it(line) else line for line in lines]
        elif is_read.any():
            names = f"measured {name}", f"measured {label}"
            more.append(Line("measured", *names, times, model, data=(times, values)))
        if is_read.any():
            names = f"residual of {name} / std", f"residual of {label} / std"
            more.append(Line("residual", *names, times, (values - model) * fit.weights[is_read, i]))
    return lines + more
