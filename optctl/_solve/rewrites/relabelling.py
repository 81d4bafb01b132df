"""A result in the columns of another problem, which are matched by name."""

import dataclasses
from collections.abc import Iterator, Mapping
from types import MappingProxyType

import numpy as np

from optctl._engine.arrays import Array, as_real, join, padded, xp
from optctl._engine.trees import Boxed
from optctl._model.phase import PhaseModel
from optctl._model.result import PhaseResult, Result
from optctl._model.spec import Spec
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve

_NONE: Mapping[str, Array] = MappingProxyType({})


def _spans(spec: Spec) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    """The columns of each name. A constraint goes by its number."""
    first = 0
    kinds = "states", "integrals", "controls", "algebraic", "projections", "design", "times", "rows"
    for kind in kinds:
        if kind == "times":
            shapes = [(name, ()) for name in ["t0"] * spec.free_t0 + ["tf"] * spec.free_time]
        else:
            shapes = getattr(spec, kind).items()
        for name, shape in shapes:
            size = int(np.prod(shape))
            yield (kind, name), first + np.arange(size).reshape(shape)
            first += size


def sources(inner: Spec, outer: Spec, copies: int = 1) -> np.ndarray:
    """For each copy of the outer columns, where they are among the inner ones, or -1.

    The copies are on the first axis of an inner name, or after that of the times of an `At`.
    """
    known, found = dict(_spans(inner)), np.full((copies, outer.columns), -1)
    for key, columns in _spans(outer):
        if (theirs := known.get(key)) is None:
            continue
        if theirs.size == copies * columns.size > columns.size:
            has_times = outer.kinds.get(key[1]) == "At"
            theirs = theirs.swapaxes(0, 1) if has_times else theirs
            found[:, columns.ravel()] = theirs.reshape(copies, -1)
        elif theirs.size == columns.size:
            found[:, columns.ravel()] = theirs.ravel()
    return found


def relabelled(
    result: Result,
    model: PhaseModel,
    given: Mapping[str, Array] = _NONE,
    edges: Array | None = None,
) -> Result:
    """With zero for what it lacks, unless a control or a design parameter is `given`.

    With `edges`, it holds copies of the columns, which are laid end to end on those.
    """
    phase, inner, spec, path = result.only, result.spec, model.spec, result.path
    edges = path.edges if edges is None else edges
    index = sources(inner, spec, (len(edges) - 1) // (len(path.edges) - 1))

    def taken(values: Array, part: str = "") -> Array:
        """With the copies on the axis before the last."""
        own = index[:, getattr(spec, part)] if part else index
        start = getattr(inner, part).start if part else 0
        return padded(values, 0, 1)[..., np.where(own < 0, -1, own - start)]

    def end_to_end(values: Array, part: str = "") -> Array:
        found = xp.moveaxis(taken(values, part), -2, 0)
        return found.reshape(len(edges) - 1, *found.shape[2:])

    curve = lambda own, part="": Curve(edges, end_to_end(own.coefficients, part))
    u, theta = curve(path.u, "u"), taken(path.theta, "theta")[0]
    for name, value in given.items():
        if (span := spec.controls.slices.get(name)) is not None:
            u = u.plus(padded(value.reshape(len(value), 1, -1), span.start, spec.m - span.stop))
        else:
            span = spec.design.slices[name]
            theta = theta + padded(xp.ravel(value), span.start, spec.p - span.stop)
    is_spread = spec.is_among(spec.of_kind("At")) & (index[0] != index[-1])
    last, along = taken(path.last), curve(path.along)
    found = Trajectory(
        *(curve(path.x, "x"), u, theta, curve(path.costate, "x")),
        first=taken(path.first)[0],
        along=along,
        last=xp.where(is_spread, xp.sum(last, axis=0), last[-1]),
        spent=xp.tile(path.spent, len(index)) / len(index),
        end_cost=path.end_cost,
    )
    sizes = xp.max(taken(phase.scale[:-1]), axis=0)
    scale = join([xp.where(sizes > 0, sizes, 1), phase.scale[-1]])
    soft: tuple[Array | None, Array | None] = None, None
    if spec.soft and phase.excess is not None and phase.excess_along is not None:
        soft = xp.max(taken(phase.excess), axis=0), end_to_end(phase.excess_along)
    outputs, places = phase.outputs.coefficients, np.zeros(inner.columns, int)
    places[inner.path_rows] = 1 + np.arange(inner.path_rows.size)
    rows = end_to_end(outputs[..., places])[..., spec.path_rows]
    outputs = xp.concatenate([xp.tile(outputs[..., :1], (len(index), 1, 1)), rows], axis=-1)
    own = PhaseResult(
        found, Curve(edges, outputs), as_real(scale), model.limits, spec, None, *soft, phase.fit
    )
    return dataclasses.replace(
        result,
        phases=(own,),
        violations=xp.max(taken(result.violations), axis=0),
        params=Boxed.of(model.kernel.named_params(spec.design.unpack(theta))),
    )
