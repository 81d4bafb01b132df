"""Finding the times at which a model jumps or kinks, and how they move with its parameters.

Each cell of a grid is bisected, down to the last digit, for the first time at which the signature
of the model changes. That repeats from there until no cell holds another change.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from optctl._engine import control
from optctl._engine.arrays import Array, as_real, epsilon, finite, frozen, join, largest, real, xp
from optctl._jax import is_eager
from optctl._model.kernel import BLOCK, SAME_TIME, Kernel, pointwise
from optctl._nonsmooth.graph import Step
from optctl._nonsmooth.sites import Sites, is_different

_CELLS_PER_BREAK = 4  # with fewer, a wave could look the same at both ends of every cell
_LEAST_CELLS = 64  # under a transformation
_TURNS_PER_BREAK = 8  # changes of slope that may come between two breaks
_ROUNDS_TO_JUDGE, _HOPELESS = 64, 10  # times the room; a short burst of breaks must not mislead
_JITTER = 0.3  # of a cell, so that the grid shares no period with a schedule
_NEWTON_STEPS = 2  # from a root, which gives its first and second derivatives


class Search(NamedTuple):
    """What is looked for."""

    kernel: Kernel
    design: Array
    resolution: Array  # of time


def _each(
    search: Search, jumps: bool, t: Array
) -> list[tuple[Sites, tuple[list[Step], list[Array]]]]:
    kernel = search.kernel
    params = kernel.named_params(kernel.signature.design.unpack(search.design))
    return [
        (sites, (sites.breaks[jumps], part.fn.inputs(t, params)))
        for part, sites in kernel.rough_parts
        if part.sweeping and sites.breaks[jumps]
    ]


def _next_change(jumps: bool, search: Search, start: Array, end: Array) -> tuple[Array, Array]:
    """The first change in a cell, or infinity; and whether it is a break and not just a turn."""

    def signature(t: Array) -> Array:
        return join([sites.signature_in_time(*rest) for sites, rest in _each(search, jumps, t)])

    def decisions(t: Array) -> Array:
        return join([sites.signature(*rest, {}) for sites, rest in _each(search, jumps, t)])

    first = signature(start)

    def halve(_: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = cell[0] + (cell[1] - cell[0]) / 2
        changed = is_different(signature(middle), first)
        return jnp.where(changed, cell[0], middle), jnp.where(changed, middle, cell[1])

    before, after = jax.lax.fori_loop(0, np.finfo(real()).nmant + 8, halve, (start, end))
    is_there = (start < end) & is_different(signature(end), first)
    is_break = is_different(decisions(before), decisions(after + search.resolution))
    return jnp.where(is_there, after, np.inf), is_there & is_break


def _root(jumps: bool, search: Search, time: Array) -> tuple[Array, Array]:
    """A break as a differentiable function of the parameters, and its derivative by the design."""
    still = jax.lax.stop_gradient(search)
    sides = [
        [sites.decided(*rest, {}) for sites, rest in _each(still, jumps, time + side)]
        for side in (-still.resolution, still.resolution)
    ]

    def switching(search: Search, t: Array, design: Array) -> Array:
        each = zip(_each(search._replace(design=design), jumps, t), *sides, strict=True)
        found = [sites.switching(*rest, left, right) for (sites, rest), left, right in each]
        differs, values = map(jnp.concatenate, zip(*found, strict=True))
        # Later decisions may only follow from the first that changes.
        return values[jnp.argmax(differs)]

    level, root = switching(still, time, still.design), time
    by_time, by_design = (partial(jax.jacfwd(switching, k), search) for k in (1, 2))
    steep = lambda slope: jnp.where(jnp.isfinite(slope) & (slope != 0), slope, np.inf)
    for _ in range(_NEWTON_STEPS):
        miss = finite(switching(search, root, search.design) - level)
        root = root - miss / steep(by_time(root, search.design))
    motion = -finite(by_design(root, search.design)) / steep(by_time(root, search.design))
    return time + (root - jax.lax.stop_gradient(root)), motion


_NEXT_CHANGE, _ROOT = (
    {kind: partial(fn, kind) for kind in (True, False)} for fn in (_next_change, _root)
)


class Found(NamedTuple):
    """The last break before a span, those within it, and the first after. Spares are infinite."""

    before: Array
    within: Float[Array, " room"]
    after: Array
    fits: Array

    @property
    def times(self) -> Array:
        return join([self.before, self.within, self.after])


def _is_hopeless(grid: Array, reached: Array, count: int, rounds: int, room: int) -> np.bool_:
    """Whether the pace at which the open cells are crossed foretells far too many breaks."""
    if rounds < _ROUNDS_TO_JUDGE or not len(reached):
        return np.False_
    cell = np.searchsorted(grid, reached) - 1
    return count > _HOPELESS * room * np.median((reached - grid[cell]) / np.diff(grid)[cell])


def _swept(search: Search, jumps: bool, span: Array, window: Array, room: int, cells: int) -> Found:
    offsets = (
        _JITTER
        * np.sin(np.arange(cells + 1) ** 2 * np.sqrt(2))
        * (np.arange(cells + 1) % cells > 0)
    )
    grid = window[0] + as_real((np.arange(cells + 1) + offsets) / cells) * (window[1] - window[0])

    def sweep(carry: tuple) -> tuple:
        found, starts, ends, rounds = carry
        change, is_break = pointwise(_NEXT_CHANGE[jumps], search, starts, ends)
        early, late = change <= span[0] + search.resolution, change >= span[1] - search.resolution
        within = xp.sort(join([found.within, xp.where(is_break & ~early & ~late, change, np.inf)]))
        found = Found(
            before=xp.max(join([found.before, xp.where(is_break & early, change, -np.inf)])),
            within=within[:room],
            after=xp.min(join([found.after, xp.where(is_break & late, change, np.inf)])),
            fits=xp.all(within[room:] == np.inf),
        )
        starts = change + search.resolution
        if is_eager():
            is_open, within = starts < ends, within[within < np.inf]
            fits = found.fits & ~_is_hopeless(grid, starts[is_open], len(within), rounds, room)
            return (
                found._replace(within=within[:room], fits=fits),
                starts[is_open],
                ends[is_open],
                rounds + 1,
            )
        return found, xp.minimum(starts, ends), ends, rounds + 1

    def going(carry: tuple) -> Array:
        found, starts, ends, rounds = carry
        return xp.any(starts < ends) & found.fits & (rounds < _TURNS_PER_BREAK * (room + 2))

    nothing = xp.full(0 if is_eager() else room, np.inf, real())
    first = Found(
        xp.asarray(-np.inf, real()), nothing, xp.asarray(np.inf, real()), xp.asarray(True)
    )
    found, starts, ends, _ = control.while_loop(going, sweep, (first, grid[:-1], grid[1:], 0))
    return found._replace(fits=found.fits & ~xp.any(starts < ends))


def resolution_of(window: Array) -> Array:
    return as_real(SAME_TIME * epsilon() * largest(frozen(window)))


def has_breaks(kernel: Kernel, jumps: bool) -> bool:
    return any(part.sweeping and sites.breaks[jumps] for part, sites in kernel.rough_parts)


def find(search: Search, jumps: bool, span: Array, window: Array, room: int) -> Found:
    """The jumps, or else the kinks, in a window round a span. An eager call returns no spares."""
    search, span, window = frozen((search, span, window))
    if not is_eager():
        return _swept(search, jumps, span, window, room, max(_LEAST_CELLS, 2 * room))
    cells = BLOCK
    while True:
        found = _swept(search, jumps, span, window, room, cells)
        if not found.fits or _CELLS_PER_BREAK * len(found.within) <= cells:
            return found
        cells = 2 * _CELLS_PER_BREAK * len(found.within)


def differentiable(search: Search, jumps: bool, times: Array) -> tuple[Array, Array]:
    """The same times, with their derivatives; and how each moves with the design parameters."""
    is_there = xp.isfinite(times)
    known = xp.where(is_there, times, xp.max(xp.where(is_there, times, 0)))
    roots, motion = pointwise(_ROOT[jumps], search, known)
    return xp.where(is_there, roots, times), xp.where(is_there[:, None], motion, 0)
