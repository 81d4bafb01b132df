"""Evaluations to reach the values that Jacob reports, beside SciPy's methods. It times nothing."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize

import optctl as oc
from benchmarks.common import header, row
from tests.jacob import FUNCTIONS, parcel_limits


def count(search: Callable, name: str) -> int | str:
    """A point outside the parcel's boundaries is infinite to SciPy, and is not counted."""
    fn, start, _, reached = FUNCTIONS[name]
    inside, values = parcel_limits if name == "parcel" else lambda x: np.array(True), []

    def recorded(x: np.ndarray) -> float:
        if not inside(np.array(x)).all():
            return np.inf
        values.append(fn(np.array(x)))
        return values[-1]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        search(recorded, np.array(start, float), inside)
    return next((i for i, value in enumerate(values, 1) if value <= reached), "misses")


def from_scipy(method: str, **options: float) -> Callable:
    return lambda fn, x0, _: scipy.optimize.minimize(
        fn, x0, method=method, options=options | {"maxfev": 3000}
    )


SEARCHES = {
    "DirectSearch": lambda fn, x0, inside: oc.minimize(
        fn, x0, method=oc.DirectSearch(), inside=inside
    ),
    "Nelder-Mead": from_scipy("Nelder-Mead", xatol=1e-10, fatol=1e-14),
    "Powell": from_scipy("Powell", xtol=1e-6, ftol=1e-12),
    "COBYQA": from_scipy("COBYQA", final_tr_radius=1e-9),
}

if __name__ == "__main__":
    header("function", "Jacob", *SEARCHES)
    for name in FUNCTIONS:
        row(name, FUNCTIONS[name][2], *(count(search, name) for search in SEARCHES.values()))
