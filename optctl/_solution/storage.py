"""The file format of a solution: a zip of NumPy arrays and one JSON header, with no pickle.

`docs/files.md` describes it. A file of any released version must load for good, so a change to
what is stored needs a new version and a step in `read` that converts the old.
"""

import dataclasses
import io
import json
import os
import zipfile
import zlib

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._canonical.model import Limits
from optctl._canonical.result import Result
from optctl._canonical.spec import Spec
from optctl._canonical.trajectory import Trajectory
from optctl._numerics.arrays import is_array, is_key, real
from optctl._numerics.curve import Curve
from optctl._numerics.trees import Boxed
from optctl._problem.layout import Layout
from optctl._solution.export import replacing

FORMAT, VERSION = "optctl solution", 1
_HEADER = "header.json"
_CURVES = {"x": "x", "u": "u", "costate": "costate", "along": "multipliers/along"}
_PATH = {"theta": "theta", "first": "multipliers/first", "last": "multipliers/last"}
_PATH |= {"spent": "running_cost", "end_cost": "terminal_cost"}
_PLAIN = {name: name for name in ("status", "iterations", "cost", "error", "history", "residuals")}
_PLAIN |= {"violations": "blame", "scale": "scale"}
_LAYOUTS = ("states", "integrals", "controls", "design", "rows")


def _key(key: object) -> object:
    """A key of a dict as JSON. One that JSON has no form for is kept as its `repr`."""
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, tuple):
        return list(map(_key, key))
    return key if key is None or isinstance(key, str | int | float) else repr(key)


def _described(value: PyTree, name: str, arrays: dict[str, PyTree]) -> PyTree:
    """`params` as JSON that points at arrays. A module is kept as its arrays by their paths."""
    if is_array(value):
        if is_key(value):
            value = jax.random.key_data(value)
        arrays[name] = value
        return {"array": name}
    if value is None or isinstance(value, str | bool | int | float):
        return {"value": value}
    if isinstance(value, dict):
        pairs = enumerate(value.items())
        return {
            "dict": [[_key(key), _described(v, f"{name}/{i}", arrays)] for i, (key, v) in pairs]
        }
    if isinstance(value, list | tuple):
        items = [_described(v, f"{name}/{i}", arrays) for i, v in enumerate(value)]
        return {"list" if isinstance(value, list) else "tuple": items}
    leaves = jax.tree.flatten_with_path(value)[0]
    return _described({jax.tree_util.keystr(p): v for p, v in leaves if is_array(v)}, name, arrays)


def _restored(described: dict[str, PyTree], arrays: dict[str, PyTree]) -> PyTree:
    ((kind, content),) = described.items()
    if kind == "dict":
        return {_tuples(key): _restored(value, arrays) for key, value in content}
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](_restored(item, arrays) for item in content)
    return arrays[content] if kind == "array" else content


def save(result: Result, path: str | os.PathLike) -> None:
    trajectory = result.path
    arrays = {name: getattr(result, part) for part, name in _PLAIN.items()}
    arrays |= {"t": result.t, "hamiltonian": result.hamiltonian.coefficients}
    arrays |= {name: getattr(trajectory, part).coefficients for part, name in _CURVES.items()}
    arrays |= {name: getattr(trajectory, part) for part, name in _PATH.items()}
    arrays |= {f"limits/{part}": value for part, value in result.limits._asdict().items()}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "curves": "Bernstein coefficients, by interval of t, degree and component",
        "method": result.method,
        "history": result.records,
        "notes": result.notes,
        "spec": dataclasses.asdict(result.spec),
        "params": _described(result.params.open(), "params", arrays),
        "details": _described(result.details, "details", arrays),
    }
    header["shapes"] = {name: np.shape(value) for name, value in arrays.items()}
    with replacing(path, "wb") as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(value), allow_pickle=False)


def _tuples(value: PyTree) -> PyTree:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _result(header: dict[str, PyTree], arrays: dict[str, PyTree]) -> Result:
    spec = {name: _tuples(value) for name, value in header["spec"].items()}
    spec |= {name: Layout(**{k: _tuples(v) for k, v in spec[name].items()}) for name in _LAYOUTS}
    path = {part: Curve(arrays["t"], arrays[name]) for part, name in _CURVES.items()}
    return Result(
        **{part: arrays[name] for part, name in _PLAIN.items()},
        path=Trajectory(**path, **{part: arrays[name] for part, name in _PATH.items()}),  # type: ignore[arg-type]
        hamiltonian=Curve(arrays["t"], arrays["hamiltonian"]),
        params=Boxed.of(_restored(header["params"], arrays)),
        limits=Limits(*(arrays[f"limits/{part}"] for part in Limits._fields)),
        details=_restored(header["details"], arrays),
        spec=Spec(**spec),
        method=header["method"],
        records=tuple(header["history"]),
        notes=tuple(header["notes"]),
    )


class _Newer(Exception):
    pass


def read(path: str | os.PathLike) -> Result:
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read(_HEADER))
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("its header is of another format")
            if header["version"] > VERSION:
                raise _Newer(header["version"])
            arrays = {}
            for name, shape in header["shapes"].items():
                array = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                if list(array.shape) != shape:
                    raise ValueError(f"{name} has the wrong shape")
                arrays[name] = array.astype(real()) if array.dtype.kind == "f" else array
            return _result(header, arrays)
        except _Newer as newer:
            raise ValueError(
                f"Upgrade optctl to load {path}: it has format version "
                f"{newer}, which is newer than "
                f"this release's {VERSION}."
            ) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            RuntimeError,
            KeyError,
            ValueError,
            TypeError,
            AttributeError,
        ) as error:
            raise ValueError(
                f"{path} is damaged, or is not a saved optctl solution ({error})."
            ) from error
