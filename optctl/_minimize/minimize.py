"""The least value of a function of finitely many variables."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from optctl._blackbox.search import HostSearch
from optctl._display import Displayed, shown
from optctl._engine.arrays import Array, as_real, first_true, join
from optctl._engine.compiling import compiled
from optctl._engine.trees import Boxed
from optctl._errors import ConvergenceWarning, ProblemError, Status, warn
from optctl._jax import is_eager, own_conventions
from optctl._methods.parametric.direct import DirectSearch
from optctl._methods.parametric.extrem import Search
from optctl._methods.parametric.lagrangian import Conditions
from optctl._methods.steepest.method import SteepestDescent
from optctl._minimize.gradient import Newton, descend
from optctl._numerics import implicit
from optctl._problem import values
from optctl._problem.layout import Layout
from optctl._problem.values import tolerance
from optctl._tracing.function import trace

_TEXT = {
    Status.SUCCESS: "Converged.",
    Status.STEP_LIMIT: "Raise max_steps or max_evaluations: the limit was reached.",
    Status.INFEASIBLE: (
        "Check the equalities, or try another x0: they cannot be met near this point."
    ),
    Status.UNBOUNDED: "Check the sign of fn: it appears to be unbounded below.",
    Status.STALLED: "Smooth any kink in fn, or loosen tol: no step lowers it.",
    Status.NOT_FINITE: (
        "Give an x0 where fn is defined and inside the boundaries: a "
        "value or a derivative is not finite."
    ),
    Status.NOT_A_MINIMUM: "Start off this point: it is stationary, but a saddle or a maximum.",
}


class Minimum(Displayed, eqx.Module):
    """What `minimize` returns.

    Attributes:
        x: The best point, in the form of `x0`.
        cost: The value there.
        multipliers: The derivative of `cost` by the level of each equality.
        success: Whether it converged.
        status: A number of `Status`.
        message: How it ended, in words.
        iterations: The count of steps.
        evaluations: The count of calls of the function.

    Example:
        ```python
        found: oc.Minimum = oc.minimize(lambda x: (x - 1) ** 2, 0.0)
        print(found.success, found.x)
        ```
    """

    x: PyTree
    cost: Array
    multipliers: Array
    status: Array
    iterations: Array
    evaluations: Array
    _message: str = eqx.field(default="", static=True)

    @property
    def success(self) -> Array:
        return self.status == int(Status.SUCCESS)

    @property
    def message(self) -> str:
        return self._message or _TEXT[Status(int(self.status))]

    def _summary(self) -> dict[str, str]:
        return {name: shown(getattr(self, name)) for name in ("success", "cost", "x", "iterations")}


def _outputs(functions: tuple, layout: Layout, x: Array) -> Array:
    return join([fn(layout.unpack(x)) for fn in functions if fn is not None])


@compiled(static=(2,))
def _by_gradients(
    method: Boxed, functions: tuple, layout: Layout, x: Array, tol: Array, max_steps: Array
) -> Minimum:
    frozen, x = jax.lax.stop_gradient((functions, x))
    run = descend(method.open(), partial(_outputs, frozen, layout), x, tol, max_steps)
    state, count = run.state, len(x)

    def conditions(unknowns: Array, functions: tuple) -> Array:
        return jax.grad(
            lambda z: _outputs(functions, layout, z[:count]) @ jnp.append(1.0, -z[count:])
        )(unknowns)

    ok = state.status == Status.SUCCESS
    live = implicit.shielded(ok, functions)
    x, multipliers = jnp.split(
        implicit.dense_root(conditions, join([state.x, state.multipliers]), live), [count]
    )
    named, cost, multipliers = implicit.nan_slopes_unless(
        ok, (layout.unpack(x), _outputs(live, layout, x)[0], multipliers), functions
    )
    return Minimum(named, cost, multipliers, state.status, run.steps - 1, state.evaluations)


@compiled(static=(2,))
def _by_search(method: Boxed, functions: tuple, layout: Layout, x: Array, tol: Array) -> Minimum:
    settings, ((fn, inside), x) = method.open(), jax.lax.stop_gradient((functions, x))

    def probe(carry: tuple) -> tuple:
        search, evaluations, floor = carry
        trial = layout.unpack(search.extrem.trial)
        allowed = True if inside is None else jnp.all(inside(trial) > 0)
        value = jax.lax.cond(
            allowed, lambda: fn(trial).reshape(()), lambda: jnp.full((), jnp.inf, x.dtype)
        )
        floor = jnp.where(floor < 0, jnp.clip(1e-6 * jnp.abs(value), 1e-12, 1e-6), floor)
        return (
            search.told(value, tol * jnp.maximum(jnp.abs(search.extrem.best), floor)),
            evaluations + allowed,
            floor,
        )

    def going(carry: tuple) -> Array:
        search, evaluations, floor = carry
        bounded = jnp.isfinite(search.extrem.best) & (jnp.max(jnp.abs(search.extrem.x)) < 1e15)
        sound = (floor < 0) | bounded
        return ~search.done & (evaluations < settings.max_evaluations) & sound

    search, evaluations, _ = jax.lax.while_loop(
        going, probe, (Search.at(x, settings.first_step(1.0)), jnp.int32(0), -jnp.ones(()))
    )
    best = search.extrem
    status = first_true(
        (~jnp.isfinite(best.best), Status.NOT_FINITE),
        (search.done, Status.SUCCESS),
        (evaluations < settings.max_evaluations, Status.UNBOUNDED),
        otherwise=Status.STEP_LIMIT,
    )
    found = layout.unpack(best.best_x), best.best, jnp.zeros(0)
    named, cost, multipliers = implicit.nan_slopes_unless(jnp.array(False), found, (functions, x))
    return Minimum(named, cost, multipliers, status, evaluations, evaluations)


def _on_host(
    method: DirectSearch,
    fn: Callable,
    equalities: Callable | None,
    inside: Callable | None,
    layout: Layout,
    x: Array,
    tol: float,
) -> Minimum:
    def trial(z: np.ndarray) -> tuple[float, Conditions]:
        misses = join([] if equalities is None else [equalities(layout.unpack(z))])
        return float(fn(layout.unpack(z))), Conditions(
            misses, 0 * misses, 0 * misses, np.ones(len(misses))
        )

    allowed = lambda z: inside is None or bool(np.all(np.asarray(inside(layout.unpack(z))) > 0))
    search = HostSearch(trial, allowed, int(method.max_evaluations))
    status = search.run(np.asarray(x, float), method.first_step(1.0), tol, method.search)
    x, cost = search.best[:2] if search.best else (x, np.nan)
    multipliers = search.multipliers() if search.best else np.zeros(0)
    count = np.asarray(search.evaluations)
    return Minimum(
        layout.unpack(x),
        np.asarray(cost),
        multipliers,
        np.asarray(status, np.int32),
        count,
        count,
        search.message(status),
    )


def _is_traceable(example: object, *functions: Callable | None) -> bool:
    try:
        [trace(fn, "fn", "(x)", example) for fn in functions if fn is not None]
    except ProblemError:
        if is_eager():
            return False
        raise
    return True


@own_conventions()
def minimize(
    fn: Callable,
    x0: PyTree,
    *,
    equalities: Callable | None = None,
    method: Newton | SteepestDescent | DirectSearch | None = None,
    inside: Callable | None = None,
    tol: float | None = None,
    max_steps: int = 20000,
) -> Minimum:
    """Find a local minimum of `fn(x)` at which `equalities(x)` is zero.

    Args:
        fn: The cost, a scalar function of `x`.
        x0: Where the search starts: an array, or a dict of them.
        equalities: A function of `x` whose every entry must be zero.
        method: `Newton()` unless given; `SteepestDescent()`; or `DirectSearch()`, which needs no
            derivatives and also takes functions that are not JAX.
        inside: For `DirectSearch`, hard boundaries: `fn` is called only where `inside(x)` is
            everywhere true or positive.
        tol: Of `x`, relative, and 1e-8 unless given; for `DirectSearch`, of the cost.
        max_steps: The most iterations.

    Example:
        ```python
        found = oc.minimize(lambda x: x[0] + x[1], [-0.3, -2.0], equalities=lambda x: x @ x - 2)
        ```
    """
    method = method or Newton()
    if type(method) not in (Newton, SteepestDescent, DirectSearch):
        raise ProblemError(
            "minimize takes oc.Newton(), oc.SteepestDescent() or "
            f"oc.DirectSearch(), not {method!r}."
        )
    named = (
        {name: values.number(v, f"x0[{name!r}]") for name, v in x0.items()}
        if isinstance(x0, dict)
        else {"x": values.number(x0, "x0")}
    )
    layout = Layout.of(
        {name: value.shape for name, value in named.items()}, plain=not isinstance(x0, dict)
    )
    x, example = layout.pack(named), layout.bare(named)
    accuracy = tolerance(float(tolerance(None)) ** (4 / 3) if tol is None else tol)
    searches = isinstance(method, DirectSearch)
    if inside is not None and not searches:
        raise ProblemError("Use method=oc.DirectSearch(): only it takes hard boundaries.")
    if isinstance(method, SteepestDescent) and (
        method.weight
        or method.sobolev
        or method.corrections
        or method.directions in ("ravine", "second-variation")
    ):
        raise ProblemError(
            "In minimize, SteepestDescent takes only dP and "
            "directions='quasi-newton' or 'steepest'."
        )
    if isinstance(method, DirectSearch) and (
        equalities is not None
        or method.search != "extrem"
        or not _is_traceable(example, fn, inside)
    ):
        if not is_eager():
            raise ProblemError(
                "With equalities or search='cobyqa', DirectSearch needs an eager call."
            )
        result = _on_host(method, fn, equalities, inside, layout, x, float(accuracy))
    else:
        given = {"fn": fn, "inside": inside} if searches else {"fn": fn, "equalities": equalities}
        functions: tuple = tuple(
            None if each is None else trace(each, label, "(x)", example)
            for label, each in given.items()
        )
        if (
            any(isinstance(each and each.result, dict) for each in functions)
            or functions[0].result.size != 1
        ):
            raise ProblemError("fn must return one number, and equalities an array.")
        steps = np.asarray(values.whole_number(max_steps, "max_steps", 0, 10**9), np.int32)
        arguments = Boxed.of(method), functions, layout, as_real(x), accuracy
        result = _by_search(*arguments) if searches else _by_gradients(*arguments, steps)
    if is_eager() and not result.success:
        warn(result.message, ConvergenceWarning)
    return result
