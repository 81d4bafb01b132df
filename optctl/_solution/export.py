"""A solution as a table of numbers."""

import contextlib
import csv
import os
import secrets
from collections.abc import Container, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from optctl._display import optional
from optctl._model.result import Result
from optctl._solution.views import evaluate

if TYPE_CHECKING:
    import pandas

_NEAR = 1e-6  # of a phase's duration: a time this close to its end is in it


@contextlib.contextmanager
def replacing(path: str | os.PathLike, mode: str, **options: str) -> Iterator[IO]:
    """Write beside the file and then rename, so that a failure leaves the old file whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with open(partial, mode, **options) as file:  # type: ignore[call-overload]
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def columns(result: Result, t: ArrayLike | None) -> list[tuple[str, np.ndarray]]:
    """Time, states, controls and costates. A batch has one block of rows for each member."""
    if result.is_batch:
        members = [columns(result.member(i), t) for i in range(len(result.status))]
        index = np.repeat(np.arange(len(members)), [len(member[0][1]) for member in members])
        stacked = [
            np.concatenate([member[i][1] for member in members]) for i in range(len(members[0]))
        ]
        return [
            ("batch" if result.is_ensemble else "member", index),
            *zip((name for name, _ in members[0]), stacked, strict=True),
        ]
    return _of_phases(result, t) if result.is_phased else _of_one(result, t)


def _of_phases(result: Result, t: ArrayLike | None) -> list[tuple[str, np.ndarray]]:
    """A block of rows for each phase, with NaN for what it lacks. A joint is in both its phases."""
    wanted = None if t is None else np.atleast_1d(np.asarray(t, float)).ravel()
    blocks, used = [], np.zeros(0 if wanted is None else len(wanted), bool)
    for phase in result.parts.values():
        if wanted is None:
            blocks.append(dict(_of_one(phase, None)))
            continue
        start, end = np.asarray(phase.t)[[0, -1]]
        is_inside = np.abs(wanted - np.clip(wanted, start, end)) <= _NEAR * (end - start)
        blocks.append(dict(_of_one(phase, wanted[is_inside])))
        used |= is_inside
    if wanted is not None and not used.all():
        raise ValueError(f"The time {wanted[~used][0]:g} is outside every {result.kind}.")
    sizes = [len(next(iter(block.values()))) for block in blocks]
    names = sorted(
        dict.fromkeys(name for block in blocks for name in block),
        key=lambda name: name.startswith("costate "),
    )
    return [(_unused(result.kind, names), np.repeat(result.names, sizes))] + [
        (
            name,
            np.concatenate(
                [b.get(name, np.full(n, np.nan)) for b, n in zip(blocks, sizes, strict=True)]
            ),
        )
        for name in names
    ]


def _unused(name: str, names: Container[str]) -> str:
    return _unused(name + "_", names) if name in names else name


def _of_one(result: Result, t: ArrayLike | None) -> list[tuple[str, np.ndarray]]:
    spec, path = result.spec, result.path
    times = np.atleast_1d(np.asarray(result.t if t is None else t, float)).ravel()
    states = spec.states.labels
    parts = (
        (states, path.x),
        (spec.algebraic.labels, path.u.columns(spec.z)),
        (spec.controls.labels, path.u),
        ([f"costate {x}" for x in states], path.costate),
    )
    table = [
        (label, values)
        for labels, curve in parts
        for label, values in zip(labels, np.asarray(evaluate(curve, times)).T, strict=False)
    ]
    return [(_unused("t", dict(table)), times), *table]


def data_frame(result: Result, t: ArrayLike | None) -> "pandas.DataFrame":
    names, values = zip(*columns(result, t), strict=True)
    return optional("pandas", "tables").DataFrame(dict(enumerate(values))).set_axis(names, axis=1)


def _as_text(cell: object) -> object:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if is_formula else cell


def write_csv(result: Result, path: str | os.PathLike, t: ArrayLike | None) -> None:
    names, values = zip(*columns(result, t), strict=True)
    rows = [names, *zip(*(v.tolist() for v in values), strict=True)]
    encoding = "utf-8" if "".join([*names, *result.parts]).isascii() else "utf-8-sig"
    with replacing(path, "w", newline="", encoding=encoding) as file:
        csv.writer(file).writerows(map(_as_text, row) for row in rows)
