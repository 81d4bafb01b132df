"""Reading the numbers of a statement, and refusing those that cannot be right."""

import difflib
import operator
from collections.abc import Hashable, Iterable
from typing import SupportsIndex

import jax
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import (
    Array,
    as_real,
    epsilon,
    finite,
    is_array,
    is_traced,
    join,
    owned,
    xp,
)
from optctl._errors import ProblemError
from optctl._problem.chance import CorrelatedNoise, Deviation, Random, WhiteNoise
from optctl._problem.layout import Layout
from optctl._problem.markers import Control, Free, Levels

Shape = tuple[int, ...]

_MOST_LISTED = 60
_LOPSIDED, _ENDLESS = 1e3, 1e8  # times the other limit; and, if zero is not between, in all


def is_marker(value: object) -> bool:
    return isinstance(value, Free | Random | WhiteNoise | CorrelatedNoise | Deviation)


def is_real_valued(array: Array) -> bool:
    """NumPy does not count `bfloat16` and its kind as floats."""
    return array.dtype.kind in "biuf" or jax.numpy.issubdtype(array.dtype, np.floating)


def check_unmasked(value: object, label: str) -> None:
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ProblemError(f"{label} has masked entries; fill them, or leave them out.")


def number(value: object, label: str, infinite: bool = False) -> Array:
    """A float array without NaN. Traced values are checked later, by the solver."""
    check_unmasked(value, label)
    try:
        if isinstance(value, str | bytes) or value is None:
            raise TypeError
        array = value if is_traced(value) else np.asarray(value)
        if isinstance(array, np.ndarray) and not is_real_valued(array):
            raise TypeError
        array = owned(as_real(array))
    except (TypeError, ValueError):
        raise ProblemError(f"{label} must be a real number or an array, not {value!r}.") from None
    if not is_traced(array) and (np.isnan(array) if infinite else ~np.isfinite(array)).any():
        raise ProblemError(f"{label} must be finite, but is {array} (NaN or infinite).")
    return array


def scalar(value: object, label: str) -> Array:
    array = number(value, label)
    if array.shape:
        raise ProblemError(f"{label} must be one number, but has shape {array.shape}.")
    return array


def whole_number(value: SupportsIndex, label: str, least: int, most: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise ProblemError(f"{label} must be a plain whole number, not {value!r}.") from None
    if isinstance(value, bool) or not least <= count <= most:
        raise ProblemError(f"{label} must be from {least} to the limit of {most:,}, not {value}.")
    return count


def tolerance(tol: object) -> Array:
    single = epsilon() > 1e-10
    tol = scalar((1e-3 if single else 1e-6) if tol is None else tol, "tol")
    if not is_traced(tol) and not 50 * epsilon() <= tol < 1:
        hint = " in single precision; set JAX_ENABLE_X64=1 for more digits" * single
        raise ProblemError(f"tol must be from {50 * epsilon():.0e} to below 1{hint}, not {tol:g}.")
    return tol


def exceeds(first: PyTree, second: PyTree, or_equals: bool = False) -> bool:
    """Whether `first > second` anywhere, as far as that is known now."""
    if first is None or second is None or is_traced(first) or is_traced(second):
        return False
    return bool(np.any(first >= second if or_equals else first > second))


def price(value: object, label: str) -> Array | None:
    found = None if value is None else number(value, label)
    if exceeds(0, found):
        raise ProblemError(f"{label} must not be negative, but is {found}.")
    return found


def shape_of(value: PyTree, label: str = "") -> Shape:
    shapes = [] if isinstance(value, Levels) else [leaf.shape for leaf in jax.tree.leaves(value)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ProblemError(f"The values of {label} have shapes {shapes}, which differ.") from None


def size_of(value: Free) -> int:
    return int(np.prod(shape_of(value)))


def check_fits(value: PyTree, shape: Shape, label: str) -> None:
    given = shape_of(value, label)
    trailing = zip(reversed(given), reversed(shape), strict=False)
    if len(given) > len(shape) or any(a not in (1, b) for a, b in trailing):
        raise ProblemError(f"{label} has shape {given}, but must have shape {shape}.")


def check_names(given: Iterable, known: Iterable[str], label: str, kind: str) -> None:
    known = dict.fromkeys(known)
    for name in given:
        if not isinstance(name, Hashable) or name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            listed = str(list(known)[:_MOST_LISTED]) + " and more" * (len(known) > _MOST_LISTED)
            raise ProblemError(
                f"{label} names {name!r}, which is no {kind}. {hint}Known: {listed}."
            )


def limits(lo: PyTree, hi: PyTree, label: str) -> tuple[PyTree, PyTree]:
    lo, hi = (
        None if value is None else number(value, f"The {side} limit of {label}", infinite=True)
        for side, value in (("lower", lo), ("upper", hi))
    )
    shape_of((lo, hi), label)
    if exceeds(lo, hi) or exceeds(lo, np.inf, True) or exceeds(-np.inf, hi, True):
        raise ProblemError(f"{label} has lo > hi, or no finite value between: lo={lo}, hi={hi}.")
    return lo, hi


def entry(value: object, label: str) -> PyTree:
    """A fixed, free or random value."""
    if isinstance(value, Control | Levels):
        kind = type(value).__name__
        raise ProblemError(f"Write {label} with oc.Free: oc.{kind} belongs in controls.")
    if isinstance(value, Random):
        std = number(value.std, f"The std of {label}")
        if exceeds(0, std):
            raise ProblemError(f"The std of {label} must not be negative, but is {std}.")
        value = Random(entry(value.mean, label), std)
    elif isinstance(value, Free):
        guess = None if value.guess is None else number(value.guess, f"The guess of {label}")
        value = Free(guess, *limits(value.lo, value.hi, label))
    elif isinstance(value, list | tuple) and any(isinstance(item, Free) for item in value):
        raise ProblemError(
            f"Write {label} as one Free with arrays for lo and hi, in which lo == hi fixes an "
            "entry, and not as a list that holds Free."
        )
    else:
        return number(value, label)
    shape_of(value, label)
    return value


def interval(value: PyTree) -> tuple[PyTree, PyTree]:
    """The limits of a fixed or free value, or of a pair; infinite where there is none."""
    if isinstance(value, Random):
        return interval(value.mean)
    if value is None:
        return -np.inf, np.inf
    if is_array(value):
        return value, value
    if isinstance(value, Levels):
        return value.values.min(), value.values.max()
    lo, hi = value if isinstance(value, tuple) else (value.lo, value.hi)
    return -np.inf if lo is None else lo, np.inf if hi is None else hi


def ranges(*groups: tuple[Layout, dict[str, object]]) -> Array:
    """The lower and upper limits of the components of some layouts, as two rows."""
    pairs = [
        (interval(entries.get(name)), shape)
        for layout, entries in groups
        for name, shape in layout.items()
    ]
    ends = [
        xp.broadcast_to(pair[side], shape) if shape else pair[side]
        for side in (0, 1)
        for pair, shape in pairs
    ]
    return as_real(join(ends)).reshape(2, -1)


def default_value(
    entry: PyTree, otherwise: Array | float = 0.0, origin: Array | float = 0.0
) -> Array:
    """A fixed value, a stated guess, the middle of two limits, or `otherwise` within one.

    A limit that dwarfs the other one is likely to be written for none.
    """
    if not isinstance(entry, Free):
        return entry
    if entry.guess is not None:
        return entry.guess
    (lo, hi) = interval(entry)
    near, far = (
        pick(xp.abs(lo - origin), xp.abs(hi - origin)) for pick in (xp.minimum, xp.maximum)
    )
    is_loose = (far > _LOPSIDED * near) & (((lo < origin) & (origin < hi)) | (far > _ENDLESS))
    both = xp.isfinite(far) & ~is_loose
    return xp.where(both, (finite(lo) + finite(hi)) / 2, xp.clip(otherwise, lo, hi))


def guessed(params: PyTree) -> PyTree:
    """With each `Free` at its guess."""

    def leaf(item: PyTree) -> PyTree:
        if not isinstance(item, Free):
            return item
        return xp.broadcast_to(as_real(default_value(item)), shape_of(item))

    return jax.tree.map(leaf, params, is_leaf=is_marker)


def _is_indefinite(density: Array) -> bool:
    if density.ndim < 2:
        return bool(np.any(density < 0))
    symmetric = density.shape == density.T.shape and np.allclose(density, density.T)
    return not symmetric or np.linalg.eigvalsh(density).min() < -1e-6 * np.abs(density).max()


def parameter(value: object, label: str) -> PyTree:
    """Any pytree. Its Python numbers become float arrays, so that they are run-time data."""

    def leaf(item: PyTree) -> PyTree:
        if isinstance(item, Free | Random):
            return entry(item, label)
        if isinstance(item, WhiteNoise) and not callable(item.density):
            density = number(item.density, f"The density of {label}")
            if not is_traced(density) and _is_indefinite(density):
                raise ProblemError(
                    f"The density of {label} is not positive semidefinite: {density}."
                )
            return WhiteNoise(density, item.size)
        if isinstance(item, int | float) and not isinstance(item, bool):
            return number(item, label, infinite=True)
        if is_array(item) and jax.numpy.issubdtype(item.dtype, np.floating):
            return number(item, label, infinite=True)
        check_unmasked(item, label)
        return owned(item)

    return jax.tree.map(leaf, value, is_leaf=is_marker)


def _blank(value: PyTree) -> PyTree:
    if isinstance(value, Deviation):
        return value._zero
    if isinstance(value, WhiteNoise) and not callable(value.density):
        return as_real(np.zeros(value.density.shape[:1] if value.size is None else value.size))
    if isinstance(value, WhiteNoise | CorrelatedNoise):
        return as_real(np.zeros(() if value.size is None else value.size))
    return as_real(np.zeros(shape_of(value))) if is_marker(value) else value


def blank(tree: PyTree) -> PyTree:
    """A tree as the user's functions see it, with zeros in place of its markers."""
    return jax.tree.map(_blank, tree, is_leaf=is_marker)


def mean_of(value: PyTree) -> PyTree:
    if not isinstance(value, Random):
        return _blank(value) if is_marker(value) and not isinstance(value, Free) else value
    spread = as_real(np.zeros(shape_of(value)))
    if isinstance(value.mean, Free) and not jax.tree.leaves(value.mean):
        return Free(spread)
    return jax.tree.map(lambda part: part + spread, value.mean)
