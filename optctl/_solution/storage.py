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

from optctl._engine.arrays import Array, is_array, is_key, real
from optctl._engine.trees import Boxed
from optctl._model.phase import Limits
from optctl._model.result import PhaseResult, Result, recorded, with_gaps
from optctl._model.spec import Spec
from optctl._model.terms.measurements import Fit
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve
from optctl._problem.layout import Layout
from optctl._solution.export import replacing

FORMAT, VERSION = "optctl solution", 4
_HEADER = "header.json"
_CURVES = {"x": "x", "u": "u", "costate": "costate", "along": "multipliers/along"}
_PATH = {"theta": "theta", "first": "multipliers/first", "last": "multipliers/last"}
_PATH |= {"spent": "running_cost", "end_cost": "terminal_cost"}
_PLAIN = {name: name for name in ("status", "iterations", "cost", "error", "history", "residuals")}
_PLAIN |= {"violations": "blame"}
_SOFT = "excess", "excess_along"
_FIT = "times", "values", "weights", "predicted"
_PARTS_OF_A_SPEC = [field.name for field in dataclasses.fields(Spec)]
# The first version that has each part of a spec. One that is not used is left out.
_SINCE = dict.fromkeys(("algebraic", "projections", "equations", "links", "free_t0", "steps"), 2)
_SINCE |= {"soft": 3}


def _key(key: object) -> object:
    """A key of a dict as JSON. One that JSON has no form for is kept as its `repr`."""
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, tuple):
        return list(map(_key, key))
    return key if key is None or isinstance(key, str | int | float) else repr(key)


def _described(value: PyTree, name: str, arrays: dict[str, Array]) -> PyTree:
    """`params` as JSON that points at arrays. A module is kept as its arrays by their paths."""
    if isinstance(value, complex):
        value = np.asarray(value)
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
    if dataclasses.is_dataclass(value) and jax.tree_util.all_leaves([value]):
        return _described(
            {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}, name, arrays
        )
    leaves = jax.tree.flatten_with_path(value)[0]
    return _described({jax.tree_util.keystr(p): v for p, v in leaves if is_array(v)}, name, arrays)


def _restored(described: dict[str, PyTree], arrays: dict[str, Array]) -> PyTree:
    ((kind, content),) = described.items()
    if kind == "dict":
        return {_tuples(key): _restored(value, arrays) for key, value in content}
    if kind in ("list", "tuple"):
        return {"list": list, "tuple": tuple}[kind](_restored(item, arrays) for item in content)
    return arrays[content] if kind == "array" else content


def _plain(value: object) -> object:
    """The classes of a pytree cannot be stored, so its leaves keep their dotted names."""
    if not isinstance(value, Layout):
        return value
    return {"names": value.names, "shapes": value.shapes, "plain": value.plain}


def _stored(result: Result, folder: str, arrays: dict[str, Array]) -> dict[str, PyTree]:
    """The header of a result, whose arrays are added under names that start with `folder`."""
    own = {name: getattr(result, part) for part, name in _PLAIN.items()}
    own["history"] = with_gaps(np.asarray(result.history))
    header = {
        "method": result.method,
        "history": result.records,
        "notes": result.notes,
        "params": _described(result.params.open(), f"{folder}params", arrays),
        "details": _described(result.details, f"{folder}details", arrays),
    }
    if result.is_ensemble:
        header["shared"] = result.shared
    if result.is_phased:
        brief = lambda part: dataclasses.replace(
            part, history=part.history[..., :0, :], violations=part.violations[..., :0], notes=()
        )
        phases = enumerate(
            zip(result.names, result.parents, map(brief, result.parts.values()), strict=True)
        )
        header["phases"] = [
            {"name": name, "after": parent} | _stored(phase, f"phases/{index}/", arrays)
            for index, (name, parent, phase) in phases
        ]
    else:
        path, phase, outputs = result.path, result.only, result.only.outputs.coefficients
        spec = {name: _plain(getattr(result.spec, name)) for name in _PARTS_OF_A_SPEC}
        own |= {
            "t": result.t,
            "hamiltonian": outputs[..., :1],
            "scale": result.only.scale,
        }
        own |= {name: getattr(path, part).coefficients for part, name in _CURVES.items()}
        own |= {name: getattr(path, part) for part, name in _PATH.items()}
        own |= {f"limits/{part}": value for part, value in result.only.limits._asdict().items()}
        own |= {name: getattr(result.only, name) for name in _SOFT if result.spec.soft}
        own |= {"paths": outputs[..., 1:]} if outputs.shape[-1] > 1 else {}
        if fit := phase.fit:
            own |= {f"fit/{name}": getattr(fit, name) for name in _FIT}
            header["fit"] = {"layout": _plain(fit.layout), "is_of_states": fit.is_of_states}
        unused = [k for k in _SINCE if getattr(result.spec, k) == getattr(Spec, k)]
        header["spec"] = {name: value for name, value in spec.items() if name not in unused}
    arrays |= {folder + name: value for name, value in own.items()}
    return header


def save(result: Result, path: str | os.PathLike) -> None:
    """In the oldest version that holds it, so that older releases can read it too."""
    arrays: dict[str, Array] = {}
    content = _stored(result, "", arrays)
    used = (name for part in content.get("phases", [content]) for name in part["spec"])
    header = {
        "format": FORMAT,
        "version": max(
            1 + ("phases" in content),
            4 * ("shared" in content),
            *(_SINCE.get(name, 1) for name in used),
        ),
        "curves": "Bernstein coefficients, by interval of t, degree and component",
        **content,
        "shapes": {name: np.shape(value) for name, value in arrays.items()},
    }
    with replacing(path, "wb") as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(value), allow_pickle=False)


def _tuples(value: object) -> PyTree:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _with_layouts(described: dict[str, PyTree]) -> dict[str, PyTree]:
    def part(value: PyTree) -> PyTree:
        is_layout = isinstance(value, dict)
        return Layout(**{k: _tuples(v) for k, v in value.items()}) if is_layout else _tuples(value)

    return {name: part(value) for name, value in described.items()}


def _result(header: dict[str, PyTree], arrays: dict[str, Array], folder: str = "") -> Result:
    own = lambda name: arrays[folder + name]
    whole: dict[str, PyTree] = {part: own(name) for part, name in _PLAIN.items()} | {
        "history": recorded(own("history")),
        "params": Boxed.of(_restored(header["params"], arrays)),
        "details": _restored(header["details"], arrays),
        "method": header["method"],
        "records": tuple(header["history"]),
        "notes": tuple(header["notes"]),
    }
    if described := header.get("phases"):
        parts = [_result(each, arrays, f"phases/{i}/") for i, each in enumerate(described)]
        return Result(
            **whole,
            phases=tuple(dataclasses.replace(p.only, own=(p.cost, p.params)) for p in parts),
            names=tuple(each["name"] for each in described),
            parents=tuple(each["after"] for each in described),
            counts=(0,) * len(parts) if "shared" in header else None,
            shared=tuple(header.get("shared", ())),
        )
    path = {part: Curve(own("t"), own(name)) for part, name in _CURVES.items()}
    outputs = [own(name) for name in ("hamiltonian", "paths") if folder + name in arrays]
    fit: PyTree = header.get("fit")
    fit = fit and {name: own(f"fit/{name}") for name in _FIT} | _with_layouts(fit)
    phase = PhaseResult(
        path=Trajectory(**path, **{part: own(name) for part, name in _PATH.items()}),  # type: ignore[arg-type]
        outputs=Curve(own("t"), np.concatenate(outputs, axis=-1)),
        scale=own("scale"),
        limits=Limits(*(own(f"limits/{part}") for part in Limits._fields)),
        spec=Spec(**_with_layouts(header["spec"])),
        fit=fit and Fit(**fit),
        **{name: own(name) for name in _SOFT if "soft" in header["spec"]},  # type: ignore[arg-type]
    )
    return Result(**whole, phases=(phase,))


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
