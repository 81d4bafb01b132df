"""Controls that take only a few values."""

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, is_traced, xp
from optctl._errors import ProblemError
from optctl._problem import sampling, values
from optctl._problem.markers import Levels

MOST_COMBINATIONS = 256  # of the levels of all controls, at each of which the model is evaluated
_ON_A_LEVEL = 1e-6  # of the least distance between two


def read(given: Levels, label: str) -> Levels:
    """With a dwell for each level, and a matrix of switching costs."""
    levels = values.number(given.values, f"The values of {label}")
    count = len(levels) if levels.ndim == 1 else 0
    if count < 2 or not (is_traced(levels) or len(np.unique(levels)) == count):
        raise ProblemError(f"Give {label} a list of two or more different values, not {levels}.")
    dwell = values.price(0 if given.dwell is None else given.dwell, f"The dwell of {label}")
    costs = values.price(given.switch_cost, f"The switch_cost of {label}")
    assert dwell is not None
    if dwell.shape not in ((), (count,)):
        raise ProblemError(f"Give {label} one dwell, or one for each of its {count} levels.")
    if costs is None or costs.shape not in ((), (count, count)):
        raise ProblemError(f"Give {label} one switch_cost, or a matrix of {count} by {count}.")
    if costs.ndim and not is_traced(costs) and np.diag(costs).any():
        raise ProblemError(f"The switch_cost of {label} must be 0 from a level to itself.")
    before = None if given.before is None else values.scalar(given.before, f"The before of {label}")
    found = Levels(
        levels,
        hold=sampling.read_hold(given.hold, f"The hold of {label}"),
        dwell=dwell + as_real(np.zeros(count)),
        switch_cost=costs * as_real(1 - np.eye(count)),
        before=before,
        _since=given._since,
    )
    if (
        before is not None
        and not is_traced((levels, before))
        and distance(found, before) > _ON_A_LEVEL
    ):
        raise ProblemError(f"The before of {label} is {before}, which is none of {levels}.")
    return found


def nearest(control: Levels, found: Array) -> Array:
    """The number of the level."""
    return xp.argmin(xp.abs(xp.asarray(found)[..., None] - control.values), axis=-1)


def distance(control: Levels, found: Array) -> Array:
    """From the nearest level, over the least distance between two."""
    levels = xp.asarray(control.values)
    return xp.abs(found - levels[nearest(control, found)]) / xp.min(xp.diff(xp.sort(levels)))


def weights_of(control: Levels, found: Array) -> Float[Array, "*found levels-1"]:
    """Those on the levels after the first, whose mean is this value between two neighbours."""
    levels = xp.asarray(control.values)
    order = xp.argsort(levels)
    hats = [xp.interp(found, levels[order], as_real(order == k)) for k in range(1, len(levels))]
    return as_real(xp.stack(hats, axis=-1))


def switching_cost(control: Levels, numbers: Array) -> Array:
    """Of a sequence of levels, given by their numbers."""
    if control.before is not None:
        numbers = xp.concatenate([nearest(control, control.before)[None], numbers])
    return xp.sum(xp.asarray(control.switch_cost)[numbers[:-1], numbers[1:]])


def runs(control: Levels, numbers: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number and the start of each run. One that was under way began before the start."""
    if control.before is not None:
        since = np.inf if control._since is None else control._since
        numbers = np.append(nearest(control, control.before), numbers)
        starts = np.append(starts[0] - since, starts)
    is_new = np.diff(numbers, prepend=-1) != 0
    return numbers[is_new], starts[is_new]
