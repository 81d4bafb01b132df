"""States and controls that are given as a pytree, as values by dotted name, and back."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, ParamSpec, Self, TypeAlias, TypeVar

import jax
import numpy as np

from optctl._errors import ProblemError
from optctl._problem.chance import Random
from optctl._problem.markers import Free

T = TypeVar("T")
P = ParamSpec("P")
Part: TypeAlias = "Form | str"  # a branch, or the name of a leaf


def _is_ragged(items: list | tuple) -> bool:
    try:
        return len({np.shape(item) for item in items}) > 1
    except ValueError:
        return True


def _is_branch(value: object) -> bool:
    """A list or a plain tuple of numbers is an array, as it is to NumPy."""
    if type(value) is tuple and any(isinstance(item, Free | Random) for item in value):
        return True
    if type(value) in (list, tuple):
        assert isinstance(value, list | tuple)
        return any(map(_is_branch, value)) or _is_ragged(value)
    is_leaf = value is None or isinstance(value, Free | Random) or jax.tree_util.all_leaves([value])
    return isinstance(value, Mapping) or not is_leaf


def _opened(branch: object) -> tuple[dict[str, object], jax.tree_util.PyTreeDef | None]:
    if isinstance(branch, Mapping):
        return dict(branch), None
    pairs, node = jax.tree.flatten_with_path(branch, is_leaf=lambda each: each is not branch)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}, node


def _joined(prefix: str, key: str) -> str:
    return f"{prefix}.{key}" if prefix else key


@dataclass(frozen=True)
class Form:
    """One branch of the user's pytree."""

    name: str
    node: jax.tree_util.PyTreeDef | None  # None for a dict
    parts: tuple[tuple[str, Part], ...]

    @classmethod
    def _of(cls, value: object, name: str) -> "Self | str":
        if not _is_branch(value):
            return name
        children, node = _opened(value)
        parts = tuple((key, cls._of(each, _joined(name, key))) for key, each in children.items())
        return cls(name, node, parts)

    @classmethod
    def of(cls, given: object, part: str, bare_name: str) -> Self | None:
        """None for one array, and for a dict of arrays."""
        form = cls._of(given, bare_name if type(given) in (list, tuple) else "")
        if isinstance(form, str) or (form.node is None and not form.branches):
            return None
        names = list(form.names)
        for name in (name for name in names if names.count(name) > 1):
            raise ProblemError(f"Two entries of {part} go by the name {name!r}; rename one.")
        return form

    def __reduce__(self) -> tuple:
        """The structure of a module does not survive pickling, but a module does."""
        example = self.node and self.node.unflatten([0] * len(self.parts))
        return _unpickled, (self.name, example, self.parts)

    @property
    def branches(self) -> bool:
        return any(isinstance(part, Form) for _, part in self.parts)

    @property
    def names(self) -> Iterator[str]:
        for _, part in self.parts:
            yield from part.names if isinstance(part, Form) else [part]

    def _is_like(self, value: object) -> bool:
        if isinstance(value, Mapping):
            return True
        kind = self.node and self.node.node_data()
        wanted = (list, tuple) if kind and kind[0] in (list, tuple) else kind and kind[:1]
        return bool(wanted) and type(value) in (wanted or ())

    def flat(self, given: T) -> dict[str, object] | T:
        """By name. It may leave parts out, or have dotted names already."""
        if not self._is_like(given):
            return given
        known, names, found = dict(self.parts), set(self.names), dict[str, object]()
        for key, value in _opened(given)[0].items():
            part = known.get(key)
            if isinstance(part, Form) and value is None:
                found |= dict.fromkeys(part.names)
            elif isinstance(part, Form) and part._is_like(value):
                found |= part.flat(value)  # type: ignore[call-overload]
            else:
                found[key if key in names else _joined(self.name, key)] = value
        return found

    def _built(self, named: Mapping[str, object]) -> object:
        found = {
            key: part._built(named) if isinstance(part, Form) else named.get(part)
            for key, part in self.parts
        }
        if self.node is not None and any(name in named for name in self.names):
            return self.node.unflatten(found.values())
        return {key: value for key, value in found.items() if value is not None} or None

    def tree(self, named: Mapping[str, object]) -> object:
        """What is missing is left out of a dict, and is None elsewhere. A dict takes more names."""
        own, tree = set(self.names), self._built(named)
        more = {name: value for name, value in named.items() if name not in own}
        if self.node is None or tree is None:
            return (tree or {}) | more  # type: ignore[operator]
        for name in more:
            raise ProblemError(f"Give the states and controls as dicts, which {name!r} adds to.")
        return tree


def _unpickled(name: str, example: object, parts: tuple[tuple[str, Part], ...]) -> Form:
    return Form(name, None if example is None else _opened(example)[1], parts)


class FormsByPhase(NamedTuple):
    """Of the ends of phases, which come as a dict by phase."""

    forms: dict[str, Form | None]

    @classmethod
    def of(cls, forms: dict[str, Form | None]) -> Self | None:
        return cls(forms) if any(forms.values()) else None

    @property
    def names(self) -> Iterator[str]:
        return iter(self.forms)

    def tree(self, named: Mapping[str, Mapping[str, object]]) -> object:
        return {k: form.tree(named[k]) if form else named[k] for k, form in self.forms.items()}


Forms: TypeAlias = Form | FormsByPhase | None


class InForms:
    """A function of the user's pytrees, as one of values by name."""

    def __init__(self, fn: Callable, forms: tuple[Forms, ...], result: Form | None) -> None:
        self.fn, self.forms, self.result = fn, forms, result
        self.__name__ = getattr(fn, "__name__", type(fn).__name__)

    def __call__(self, *args: object) -> object:
        pairs = list(zip(self.forms, args, strict=True))
        is_by_name = lambda form, arg: isinstance(arg, dict) and arg.keys() >= set(form.names)
        if not all(is_by_name(form, arg) for form, arg in pairs if form):
            # The user calls it, as in a loop with `problem.dynamics` for the plant.
            return self.fn(*args)
        found = self.fn(*(form.tree(arg) if form else arg for form, arg in pairs))  # type: ignore[arg-type]
        return self.result.flat(found) if self.result else found


def _as_arrays(given: object) -> object:
    if isinstance(given, Mapping):
        return {name: _as_arrays(value) for name, value in given.items()}
    return list(map(_as_arrays, given)) if isinstance(given, tuple) else given


def or_as_arrays(state: Callable[P, None]) -> Callable[P, None]:
    """A named tuple of numbers in `initial` is an array to functions that work only on one."""

    @functools.wraps(state)
    def stated(*args: P.args, **parts: P.kwargs) -> None:
        try:
            return state(*args, **parts)
        except ProblemError:
            given = parts.get("initial")
            parts["initial"] = arrays = _as_arrays(given)
            if Form.of(given, "initial", "x") and not Form.of(arrays, "initial", "x"):
                with contextlib.suppress(ProblemError):
                    return state(*args, **parts)
            raise

    return stated
