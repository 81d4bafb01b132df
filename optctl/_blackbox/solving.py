"""Optimising the controls of a `BlackBox`."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from optctl._blackbox.problem import NO_STATES, BlackBox
from optctl._blackbox.search import HostSearch
from optctl._display import Displayed
from optctl._errors import ProblemError, Status
from optctl._methods.parametric.bases import Policy, Series
from optctl._methods.parametric.direct import DirectSearch
from optctl._methods.parametric.family import Bases, Family
from optctl._methods.parametric.lagrangian import Conditions
from optctl._problem import values
from optctl._problem.layout import Layout
from optctl._problem.markers import Free

_SAMPLES = (np.arange(256) + 0.5) / 256


@dataclasses.dataclass(frozen=True, repr=False)
class BlackBoxSolution(Displayed):
    """The best trial of a search on a `BlackBox`.

    As the `guess` of another, it resumes or grows it.
    """

    status: Status
    message: str
    cost: float
    tf: float
    params: dict[str, np.ndarray]
    constraints: dict[str, np.ndarray]
    controls: PyTree  # as the simulator takes them
    coefficients: dict[str | tuple[str, ...], PyTree]
    evaluations: int
    failures: int
    _resume: tuple = ()

    @property
    def success(self) -> bool:
        return self.status == Status.SUCCESS

    def u(self, t: ArrayLike) -> PyTree:
        return (
            {name: fn(t) for name, fn in self.controls.items()}
            if isinstance(self.controls, dict)
            else self.controls(t)
        )

    def _summary(self) -> dict[str, str]:
        return {"status": self.status.name, "cost": f"{self.cost:.9g}", "message": self.message}


class _Unknowns:
    """The scaled vector that the search moves: coefficients, parameters and duration."""

    def __init__(self, box: BlackBox, basis: Bases, guess: PyTree) -> None:
        self.box, self.family = box, Family(basis, box._controls, NO_STATES)
        if any(isinstance(group.basis, Policy) for group in self.family.groups):
            raise ProblemError("A black box has no states, so its basis cannot be a policy.")
        free = box.params | ({"tf": box.tf} if isinstance(box.tf, Free) else {})
        self.constants = Layout.of({name: values.shape_of(value) for name, value in free.items()})
        self.lo, self.hi = np.asarray(values.ranges((self.constants, free)))
        controls = box._controls.named(box.controls)
        self.u_lo, self.u_hi = np.asarray(values.ranges((box._controls, controls)))

        first: dict[str, PyTree] = {
            name: values.default_value(value, box.t0 + 1 if name == "tf" else 0.0)
            for name, value in (controls | free).items()
        }
        if isinstance(guess, BlackBoxSolution):
            earlier = box._controls.named(guess.controls) | guess.params | {"tf": guess.tf}
            first |= {name: value for name, value in earlier.items() if name in first}
        elif guess is not None:
            values.check_names(box._controls.named(guess), first, "guess", "control or parameter")
            first |= box._controls.named(guess)
        constants = np.clip(self.constants.pack(first), self.lo, self.hi)
        duration = self._tf(constants) - box.t0

        def value(entry: PyTree, s: float) -> PyTree:
            if isinstance(entry, tuple):
                return entry[0] + s * (np.asarray(entry[1]) - entry[0])
            return entry(box.t0 + s * duration) if callable(entry) else entry

        u = values.number(
            [
                box._controls.pack({name: value(first[name], s) for name in controls})
                for s in _SAMPLES
            ],
            "The guess",
        )
        self.spans = self.family.spans(np.zeros(0), np.zeros(0))
        flat = self.family.fit(self.spans, _SAMPLES, np.zeros((len(_SAMPLES), 0)), u)
        if isinstance(guess, BlackBoxSolution) and guess._resume[0] == str(self.family.groups):
            flat = guess._resume[1]
        sizes = self._scale(np.abs(u).max(axis=0), self.u_lo, self.u_hi)
        offsets = self.constants.pack(dict.fromkeys(free, 0.0) | {"tf": box.t0})
        self.sizes = np.append(
            self.family.sizes(sizes), self._scale(np.abs(constants - offsets), self.lo, self.hi)
        )
        self.origin = np.append(flat, constants)

    @staticmethod
    def _scale(size: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Half the range, unless that is far beyond the guess; else the guess; else one."""
        half = np.where(size > 0, np.minimum((hi - lo) / 2, 10 * size), (hi - lo) / 2)
        return np.where(np.isfinite(hi - lo), half, np.where(size > 0, size, 1.0))

    def _tf(self, constants: np.ndarray) -> float:
        return float(constants[-1] if isinstance(self.box.tf, Free) else self.box.tf)

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = self.origin + z * self.sizes
        return flat[: self.family.size], flat[self.family.size :]

    def _values(self, coefficients: list, s: np.ndarray) -> np.ndarray:
        """The controls at an array of points. A series takes them all at once."""
        groups = self.family.groups
        if all(isinstance(group.basis, Series) for group in groups):
            parts = [
                group.basis.evaluate(each, s, s)
                for group, each in zip(groups, coefficients, strict=True)
            ]
            u = np.concatenate(parts, axis=-1)[..., self.family.order]
        else:
            u = np.array(
                [self.family(coefficients, self.spans, at, at, np.zeros(0)) for at in s.ravel()]
            )
        return np.clip(u.reshape(*s.shape, -1), self.u_lo, self.u_hi)

    def inside(self, z: np.ndarray) -> bool:
        flat, constants = self.split(z)
        duration, (limited, rates) = self._tf(constants) - self.box.t0, self.family.rates()
        if not (duration > 0 and np.all((self.lo <= constants) & (constants <= self.hi))):
            return False
        if not len(limited):
            return True
        u = self._values(self.family.unflat(flat), _SAMPLES)[:, limited]
        return bool(np.all(np.abs(np.diff(u, axis=0)) * len(_SAMPLES) <= rates * duration))

    def arguments(self, z: np.ndarray) -> tuple[PyTree, dict[str, PyTree]]:
        (flat, constants), box = self.split(z), self.box
        coefficients, tf = self.family.unflat(flat), self._tf(constants)

        def control(name: str, t: ArrayLike) -> PyTree:
            s = np.clip((np.asarray(t, float) - box.t0) / (tf - box.t0), 0, 1)
            controls = box._controls.unpack(self._values(coefficients, s))
            return box._controls.named(controls)[name][()]

        controls = box._controls.bare(
            {name: lambda t, name=name: control(name, t) for name in box._controls.names}
        )
        named = {name: value[()] for name, value in self.constants.unpack(constants).items()}
        keywords = {"tf": tf} if isinstance(box.tf, Free) else {}
        return controls, keywords | (
            {"params": {name: named[name] for name in box.params}} if box.params else {}
        )


def solve_black_box(
    box: BlackBox, method: object, guess: PyTree, tol: float, progress: bool
) -> BlackBoxSolution:
    method = DirectSearch() if method is None else method
    if not isinstance(method, DirectSearch):
        raise ProblemError(
            f"Use oc.DirectSearch(): {type(method).__name__} needs "
            "derivatives, and a black box has none."
        )
    unknowns, sign, shapes = _Unknowns(box, method.basis, guess), -1 if box.maximize else 1, {}

    def trial(z: np.ndarray) -> tuple[float, Conditions]:
        controls, keywords = unknowns.arguments(z)
        result = box.simulator(controls, **keywords)
        cost, found = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
        if (
            np.size(cost) == 1
            and cost is not None
            and not isinstance(cost, Mapping | str)
            and not np.isfinite(cost).all()
        ):
            raise FloatingPointError("its cost is NaN or infinite")
        if not isinstance(found, Mapping) or set(found) != set(box.constraints):
            raise ProblemError(
                "The simulator must return the cost and a dict of the constraints "
                f"{list(box.constraints)}, not {result!r}."
            )
        shapes.update({name: np.shape(found[name]) for name in box.constraints})
        layout = Layout.of(shapes)
        lo, hi = (
            layout.pack({name: pair[i] for name, pair in box.constraints.items()}) for i in (0, 1)
        )
        return sign * float(values.scalar(np.squeeze(cost), "The simulator's cost")), Conditions(
            layout.pack(dict(found)), lo, hi, np.ones(len(lo))
        )

    search = HostSearch(
        trial, unknowns.inside, int(method.max_evaluations), scaled=True, progress=progress
    )
    resumed = isinstance(guess, BlackBoxSolution) and guess._resume[0] == str(
        unknowns.family.groups
    )
    if resumed:
        search.penalty, search.cost_scale, search.scales = guess._resume[2:]
    z = np.zeros(len(unknowns.origin))
    status = search.run(z, method.first_step(0.05 if resumed else 0.2), tol, method.search)
    z, cost, conditions = search.best or (z, np.nan, None)
    controls, keywords = unknowns.arguments(z)
    flat = unknowns.split(z)[0]
    return BlackBoxSolution(
        status=status,
        message=search.message(status),
        cost=sign * cost,
        tf=float(keywords.get("tf", box.tf)),
        params=keywords.get("params", {}),
        constraints={} if conditions is None else Layout.of(shapes).unpack(conditions.values),
        controls=controls,
        coefficients=unknowns.family.named(flat),
        evaluations=search.evaluations,
        failures=search.failures,
        _resume=(
            str(unknowns.family.groups),
            flat,
            search.penalty,
            search.cost_scale,
            search.scales,
        ),
    )
