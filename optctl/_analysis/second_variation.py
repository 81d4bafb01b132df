"""The second variation about a solution: convexity, and conjugate points.

With the free controls eliminated, neighbouring extremals obey the linear Hamiltonian system
`z' = M z`, for `z = (dx, dcostate)`. Sweeping `dcostate = P dx` back from the end gives the Riccati
matrix, and P passes through infinity just at a conjugate point (Bryson and Ho, chapter 6).
Design parameters and the switching times of bang-bang controls are held as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from optctl._analysis.placing import placed
from optctl._engine.arrays import Array, epsilon, join
from optctl._engine.compiling import compiled
from optctl._errors import warn
from optctl._model.phase import PhaseModel
from optctl._model.segments import Point
from optctl._model.trajectory import Trajectory
from optctl._numerics.curve import Curve, spread
from optctl._problem.problem import Problem
from optctl._solution.solution import Solution
from optctl._solve.settings import refuse_extensions

GAUSS = 0.5 + np.array([-1, 0, 1]) * 0.15**0.5
_MAX_STEPS = 20_000


def _stiffness() -> float:
    """The weight of the penalty that stands for an active constraint."""
    return epsilon() ** -0.45


class Verdict(NamedTuple):
    convex: bool
    times: np.ndarray
    minimum: bool | None
    text: str


class Variation(NamedTuple):
    system: Curve  # M, flattened
    terminal: np.ndarray  # P at the end
    concave_at: np.ndarray  # the times at which the Legendre-Clebsch condition fails
    unresolved: list[str]  # what this analysis leaves out, in the user's names
    switching: list[str]  # the bang-bang controls
    sound_end: bool  # whether the cost is convex in a free final time


@compiled(level=0)
def _expansions(model: PhaseModel, path: Trajectory) -> tuple[Array, ...]:
    spec, n, theta = model.spec, model.spec.n, path.theta

    def expand(point: Point, at: Array, costate: Array, along: Array) -> tuple[Array, ...]:
        def outputs(at: Array) -> Array:
            return join(
                [model.flow(point, at[:n], at[n:], theta), model.rows(point, at[:n], at[n:], theta)]
            )

        prices = join([costate, 1.0, -along[spec.g]])
        hessian = jax.hessian(lambda at: prices @ outputs(at))(at)
        return join([at, theta, outputs(at)[n + 1 :]]), jax.jacfwd(outputs)(at), hessian

    points = model.locate(spread(path.edges, GAUSS))
    at = jnp.concatenate([path.x.at(GAUSS), path.u.at(GAUSS)], axis=-1)
    along = jax.vmap(jax.vmap(expand))(points, at, path.costate.at(GAUSS), path.along.at(GAUSS))

    x, u, end = path.x.coefficients[-1, -1], path.u.coefficients[-1, -1], model.locate(jnp.ones(()))
    due = jnp.where(model.when == 1, path.last, 0)

    def beyond(change: Array) -> tuple[Array, Array]:
        """The Lagrangian and the columns after a change of the final state and time."""
        start, extra = x + change[:n], change[n]
        half = start + extra / 2 * model.flow(end, start, u, theta)[:n]
        y = join([start, 0.0]) + extra * model.flow(end._replace(tau=1 + extra / 2), half, u, theta)
        point = end._replace(tau=1 + extra)
        columns = join([y[:n], u, theta, model.rows(point, y[:n], u, theta, True)])
        return y[n] + model.end_cost(point, y[:n], theta) - due @ columns, columns

    zero = jnp.zeros(n + 1)
    at_end = (
        beyond(zero)[1],
        jax.jacfwd(lambda c: beyond(c)[1])(zero),
        jax.hessian(lambda c: beyond(c)[0])(zero),
    )
    return *along, *at_end


def _binding(columns: Array, multipliers: Array, limits: Array) -> Array:
    """A limit binds where its multiplier outweighs its gap."""
    gap = np.minimum(columns - limits[0], limits[1] - columns)
    return (limits[0] == limits[1]) | ((gap < 1e-3) & (gap < np.abs(multipliers)))


def variation(model: PhaseModel, path: Trajectory) -> Variation:
    spec, n, m = model.spec, model.spec.n, model.spec.m
    columns, jacobian, hessian, end_columns, end_jacobian, end_hessian = map(
        np.asarray, _expansions(model, path)
    )
    first, along, last = model.bounds
    binding = _binding(columns, path.along.at(GAUSS), along)
    labels, weights = np.array(spec.labels), np.diff(path.edges)[:, None, None] / 3
    rows = jacobian[..., n + 1 :, :]
    mixed = np.abs(rows[..., n:]).max(axis=(0, 1, 3), initial=0) > 1e-9
    held = rows * (binding[..., spec.g] & mixed)[..., None]
    hessian = hessian + _stiffness() * held.mT @ held

    free = ~binding[..., spec.u]
    curvature = np.where(free[..., None] & free[..., None, :], hessian[..., n:, n:], np.eye(m))
    sizes, directions = np.linalg.eigh(curvature)
    typical = np.abs(hessian).max(initial=1) if not held.any() else 1.0
    is_flat = np.abs(sizes) <= 1e-7 * min(typical, 1e3)
    inverse = (
        directions * np.where(is_flat, 0, 1 / np.where(is_flat, 1, sizes))[..., None, :]
    ) @ directions.mT
    drive = jacobian[..., :n, n:] * free[..., None, :]
    control = -inverse @ np.concatenate([hessian[..., n:, :n] * free[..., None], drive.mT], axis=-1)
    system = np.block(
        [
            [jacobian[..., :n, :n], 0 * hessian[..., :n, :n]],
            [-hessian[..., :n, :n], -jacobian[..., :n, :n].mT],
        ]
    )
    system += np.concatenate([drive, -hessian[..., :n, n:] * free[..., None, :]], axis=-2) @ control

    # A polynomial through a junction would give the system a curvature that it has nowhere.
    is_junction = np.any(binding != binding[:, :1], axis=(1, 2))[:, None, None, None]
    system = np.where(is_junction, system.mean(axis=1, keepdims=True), system)

    linear = (
        np.abs(np.diagonal(hessian[..., n:, n:], axis1=-2, axis2=-1)).max(axis=(0, 1), initial=0)
        < 1e-9
    )
    singular = linear & (np.sum(weights * free, axis=(0, 1)) > 0.05)
    on_state = np.r_[np.ones(n, bool), np.zeros(m + spec.p, bool), ~mixed] & (
        np.abs(np.sum(weights * binding * path.along.at(GAUSS), axis=(0, 1))) > 1e-4
    )
    end_binding = _binding(end_columns, path.last, last)
    unresolved = [f"the singular arc of {name}" for name in labels[spec.u][singular]]
    unresolved += [
        f"the active limit on {name}"
        for name in labels[on_state | (end_binding & (model.when < 1))]
    ]

    held = end_jacobian[end_binding & (model.when == 1)]
    terminal, sound_end = end_hessian + _stiffness() * held.T @ held, True
    duration = spec.variables - 1
    if spec.free_time and not _binding(path.theta[-1], path.first[duration], first[:, duration]):
        pivot = terminal[n, n]
        sound_end = bool(pivot > -1e-3)
        if pivot > 1e-6:
            terminal = terminal - np.outer(terminal[n], terminal[n]) / pivot
    concave = sizes.min(axis=-1, initial=1) < -1e-3 * max(
        1e-3, np.median(np.abs(sizes)) if m and not binding[..., spec.g].any() else 1
    )
    as_curve = lambda values: Curve.through(
        path.edges, GAUSS, values.reshape(*values.shape[:2], -1)
    )
    switching = list(labels[spec.u][linear & ~singular])
    return Variation(
        as_curve(system),
        terminal[:n, :n],
        np.asarray(spread(path.edges, GAUSS))[concave],
        unresolved,
        switching,
        sound_end,
    )


def _fine_edges(found: Variation) -> np.ndarray:
    """The mesh, cut so that no step turns a neighbouring extremal far."""
    edges, size = found.system.edges, 2 * len(found.terminal)
    speed = np.abs(np.linalg.eigvals(found.system.at(GAUSS).reshape(-1, 3, size, size))).max(
        axis=(1, 2)
    )
    cuts = np.ceil(np.diff(edges) * speed / 0.1) + 1
    cuts = np.ceil(cuts * min(1, _MAX_STEPS / cuts.sum())).astype(int)
    parts = [
        np.linspace(a, b, k, endpoint=False)
        for a, b, k in zip(edges, edges[1:], cuts, strict=False)
    ]
    return np.concatenate([*parts, edges[-1:]])


def _magnus(system: Curve, start: Array, end: Array) -> Array:
    """The logarithm of the transition matrix over a step within one interval, to fourth order."""
    size, width = round(system.coefficients.shape[-1] ** 0.5), end - start
    early, late = (
        system(start + width * (0.5 + side * 3**0.5 / 6)).reshape(size, size) for side in (-1, 1)
    )
    return width / 2 * (early + late) + 3**0.5 / 12 * width**2 * (late @ early - early @ late)


def _swept(
    found: Variation, riccati: np.ndarray, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    n = len(riccati)
    z = scipy.linalg.expm(_magnus(found.system, *np.array([start, end]))) @ np.vstack(
        [np.eye(n), riccati]
    )
    return z[:n], z[n:]


def _poles(found: Variation) -> np.ndarray:
    """The unit times at which P passes through infinity."""
    from scipy.optimize import brentq  # half a second, which `verify` need not wait for

    edges, riccati, poles = _fine_edges(found), found.terminal, []
    for start, end in zip(edges[:0:-1], edges[-2::-1], strict=True):

        def least(time: float, riccati: np.ndarray = riccati, start: float = start) -> float:
            return np.linalg.eigvals(_swept(found, riccati, start, time)[0]).real.min()

        states, costates = _swept(found, riccati, start, end)
        if np.linalg.eigvals(states).real.min() < 0:
            poles.append(brentq(least, end, start))
        riccati = np.linalg.solve(states.T, costates.T)
        riccati = (riccati + riccati.T) / 2
    return np.sort(poles)


def _real_time(model: PhaseModel, path: Trajectory, tau: np.ndarray) -> np.ndarray:
    duration = (
        path.theta[-1] * model.scale[model.spec.variables - 1]
        if model.spec.free_time
        else model.segments.duration
    )
    return np.asarray(model.segments.t0 + tau * duration)


def judge(model: PhaseModel, path: Trajectory) -> Verdict:
    if not all(np.isfinite(part).all() for part in jax.tree.leaves(path)):
        return Verdict(False, np.zeros(0), None, "not tested, since the path is not finite")
    try:
        with np.errstate(all="ignore"):
            return _judged(model, path)
    except (np.linalg.LinAlgError, ValueError):
        return Verdict(False, np.zeros(0), None, "not tested, since it is singular on this path")


def _judged(model: PhaseModel, path: Trajectory) -> Verdict:
    found, best = variation(model, path), "maximum" if model.spec.maximize else "minimum"
    if len(found.concave_at):
        time = _real_time(model, path, found.concave_at[0])
        return Verdict(
            False,
            np.zeros(0),
            False,
            f"no {best}: the Legendre-Clebsch condition fails at t={time:.6g}",
        )
    # A limit that is left out only frees the variations, so it can make a false conjugate point.
    times = _real_time(model, path, _poles(found))
    open_ended = found.unresolved + [f"the switching times of {name}" for name in found.switching]
    holds = "the Legendre-Clebsch condition holds"
    if len(times) or not found.sound_end:
        if open_ended:
            return Verdict(
                True,
                np.zeros(0),
                None,
                f"{holds}; conjugate points cannot be found with {', '.join(open_ended)}",
            )
        reason = (
            f"there is a conjugate point at t={times[-1]:.6g}"
            if len(times)
            else "another final time is better"
        )
        return Verdict(True, times, False, f"only stationary, and no {best}: {holds}, but {reason}")
    text = f"{holds}, and there is no conjugate point"
    if open_ended:
        return Verdict(True, times, None, f"{text}; this leaves out {', '.join(open_ended)}")
    return Verdict(True, times, True, f"a local {best}: {text}")


def conjugate_points(problem: Problem, solution: Solution) -> np.ndarray:
    """The times conjugate to the end, at which the second variation stops being positive.

    There are none on a minimum (the Jacobi condition; Kelley 1960, McIntyre 1968). It warns where
    the test cannot be made, or where the Legendre-Clebsch condition fails before it.

    Args:
        problem: The problem as it was stated.
        solution: A solution of it.

    Example:
        ```python
        regulator = oc.Problem(
            lambda t, x, u, p: {"x": u["u"]},
            initial={"x": 1},
            controls={"u": oc.Free()},
            tf=1,
            running_cost=lambda t, x, u, p: x["x"] ** 2 + u["u"] ** 2,
        )
        print(oc.conjugate_points(regulator, oc.solve(regulator)))
        ```
    """
    refuse_extensions(
        problem,
        "conjugate_points",
        "Rely on the status of oc.InteriorPoint(), which tests the second order",
    )
    verdict = judge(*placed(problem, solution, "conjugate_points"))
    if not len(verdict.times) and not verdict.minimum:
        warn(f"An empty result proves nothing here: {verdict.text}.")
    return verdict.times
