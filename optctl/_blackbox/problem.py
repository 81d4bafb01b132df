"""The statement of a problem whose simulator is not written in JAX."""

from collections.abc import Callable, Mapping

from jax.typing import ArrayLike

from optctl._errors import ProblemError
from optctl._problem import reading, values
from optctl._problem.layout import Layout
from optctl._problem.markers import Free

NO_STATES = Layout.of({})


class BlackBox:
    """A problem whose model is any Python callable: NumPy, a library, or a subprocess.

    `simulator(controls)` takes a dict of functions of time, by the names in `controls`. It returns
    the cost; or, if there are `constraints`, the cost and a dict of their values. With a `Free` tf
    it is also passed `tf=`, and with `params`, `params=`. An exception or NaN rejects that trial.
    Solve it with `oc.solve(box, oc.DirectSearch(basis))`.

    Args:
        simulator: The model, as above.
        controls: `{name: oc.Free(guess, lo, hi)}`. The bounds are never crossed.
        tf: The final time: a number or `Free`.
        t0: The start time.
        params: `{name: oc.Free(...)}`, for constants that the search chooses too.
        constraints: `{name: (lo, hi)}`, with `None` for no limit and `lo == hi` for an equality.
        maximize: Whether to make the cost greatest.

    Example:
        ```python
        def simulator(controls):
            return (controls["speed"](5.0) - 2) ** 2

        box = oc.BlackBox(simulator, controls={"speed": oc.Free(1, 0, 5)}, tf=10)
        best = oc.solve(box, oc.DirectSearch(oc.bases.Legendre(1)))
        print(best.success, best.cost, best.u(5.0), best.evaluations)
        ```
    """

    def __init__(
        self,
        simulator: Callable,
        *,
        controls: Mapping[str, Free] | Free,
        tf: ArrayLike | Free,
        t0: float = 0,
        params: Mapping | None = None,
        constraints: Mapping | None = None,
        maximize: bool = False,
    ) -> None:
        if not callable(simulator):
            raise ProblemError(f"The simulator must be callable, not {simulator!r}.")
        if not isinstance(tf, Free):
            tf = values.scalar(tf, "tf")
        self.simulator, self.maximize = simulator, bool(maximize)
        self._controls, self.controls = reading.controls(controls, NO_STATES)
        self.t0, self.tf = reading.horizon(t0, tf, None)
        self.params = {
            name: values.entry(value, f"params[{name!r}]") for name, value in (params or {}).items()
        }
        self.constraints = {}
        for name, pair in (constraints or {}).items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ProblemError(f"constraints[{name!r}] must be a pair (lo, hi), not {pair!r}.")
            self.constraints[name] = values.interval(
                values.limits(pair[0], pair[1], f"constraints[{name!r}]")
            )
