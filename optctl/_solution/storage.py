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
from typing import Any

import jax
import numpy as np

from optctl._canonical.model import Limits
from optctl._canonical.spec import Spec
from optctl._canonical.trajectory import Trajectory
from optctl._numerics.arrays import Boxed, is_array, real
from optctl._numerics.curve import Curve
from optctl._problem.layout import Layout
from optctl._solution.export import replacing

FORMAT, VERSION = "optctl solution", 1
_HEADER = "header.json"
_CURVES = {"x": "x", "u": "u", "costate": "costate", "along": "multipliers/along"}
_PATH = {"theta": "theta", "first": "multipliers/first", "last": "multipliers/last"}
_PATH |= {"spent": "running_cost", "end_cost": "terminal_cost"}
_PLAIN = ("status", "iterations", "cost", "error", "_history", "_residuals", "_blame", "_scale")
_LAYOUTS = ("states", "integrals", "controls", "design", "rows")


def _described(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    """`params` as JSON that points at arrays. A module is kept as its arrays by their paths."""
    if is_array(value):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        arrays[name] = value
        return {"array": name}
    if value is None or isinstance(value, str | bool | int | float):
        return {"value": value}
    if isinstance(value, dict):
        pairs = enumerate(value.items())
        return {"dict": [[key, _described(v, f"{name}/{i}", arrays)] for i, (key, v) in pairs]}
    if isinstance(value, list | tuple):
        items = [_described(v, f"{name}/{i}", arrays) for i, v in enumerate(value)]
        return {"list" if isinstance(value, list) else "tuple": items}
    leaves = jax.tree.flatten_with_path(value)[0]
    return _described({jax.tree_util.keystr(p): v for p, v in leaves if is_array(v)}, name, arrays)


def _restored(described: dict[str, Any], arrays: dict[str, Any]) -> Any:
    ((kind, content),) = described.items()
    if kind == "dict":
        return {key: _restored(value, arrays) for key, value in content}
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](_restored(item, arrays) for item in content)
    return arrays[content] if kind == "array" else content


def save(solution: Any, path: str | os.PathLike) -> None:
    trajectory = solution._path
    arrays = {name.lstrip("_"): getattr(solution, name) for name in _PLAIN}
    arrays |= {"t": solution.t, "hamiltonian": solution._hamiltonian.coefficients}
    arrays |= {name: getattr(trajectory, part).coefficients for part, name in _CURVES.items()}
    arrays |= {name: getattr(trajectory, part) for part, name in _PATH.items()}
    arrays |= {f"limits/{part}": value for part, value in solution._limits._asdict().items()}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "curves": "Bernstein coefficients, by interval of t, degree and component",
        "method": solution._method,
        "history": solution._records,
        "notes": solution._notes,
        "spec": dataclasses.asdict(solution._spec),
        "params": _described(solution.params, "params", arrays),
        "details": _described(solution._details, "details", arrays),
    }
    header["shapes"] = {name: np.shape(value) for name, value in arrays.items()}
    with replacing(path, "wb") as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(value), allow_pickle=False)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _fields(header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    spec = {name: _tuples(value) for name, value in header["spec"].items()}
    spec |= {name: Layout(**{k: _tuples(v) for k, v in spec[name].items()}) for name in _LAYOUTS}
    path = {part: Curve(arrays["t"], arrays[name]) for part, name in _CURVES.items()}
    return {name: arrays[name.lstrip("_")] for name in _PLAIN} | {
        "_path": Trajectory(**path, **{part: arrays[name] for part, name in _PATH.items()}),
        "_hamiltonian": Curve(arrays["t"], arrays["hamiltonian"]),
        "_params": Boxed.of(_restored(header["params"], arrays)),
        "_limits": Limits(*(arrays[f"limits/{part}"] for part in Limits._fields)),
        "_details": _restored(header["details"], arrays),
        "_spec": Spec(**spec),
        "_method": header["method"],
        "_records": tuple(header["history"]),
        "_notes": tuple(header["notes"]),
    }


class _Newer(Exception):
    pass


def read(path: str | os.PathLike) -> dict[str, Any]:
    """The fields of the solution in a file."""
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
            return _fields(header, arrays)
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
