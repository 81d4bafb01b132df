"""A solution as a table of numbers."""

import contextlib
import csv
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from optctl._canonical.result import Result
from optctl._display import optional
from optctl._solution.views import evaluate

if TYPE_CHECKING:
    import pandas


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
        index = np.repeat(np.arange(len(members)), len(members[0][0][1]))
        stacked = [
            np.concatenate([member[i][1] for member in members]) for i in range(len(members[0]))
        ]
        return [("member", index), *zip((name for name, _ in members[0]), stacked, strict=True)]
    spec, path = result.spec, result.path
    times = np.atleast_1d(np.asarray(result.t if t is None else t, float)).ravel()
    states = spec.states.labels
    parts = (
        (states, path.x),
        (spec.controls.labels, path.u),
        ([f"costate {x}" for x in states], path.costate),
    )
    table = [
        (label, values)
        for labels, curve in parts
        for label, values in zip(labels, np.asarray(evaluate(curve, times)).T, strict=False)
    ]
    time = "t"
    while time in dict(table):
        time += "_"
    return [(time, times), *table]


def data_frame(result: Result, t: ArrayLike | None) -> "pandas.DataFrame":
    names, values = zip(*columns(result, t), strict=True)
    return optional("pandas", "tables").DataFrame(dict(enumerate(values))).set_axis(names, axis=1)


def write_csv(result: Result, path: str | os.PathLike, t: ArrayLike | None) -> None:
    names, values = zip(*columns(result, t), strict=True)
    # A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text.
    names = [
        "'" + name if name.lstrip(" ").startswith(tuple("=+-@\t\r")) else name for name in names
    ]
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    with replacing(path, "w", newline="", encoding=encoding) as file:
        csv.writer(file).writerows([names, *zip(*(v.tolist() for v in values), strict=True)])
