"""What runs the iterations of an eager solve.

The default method is written for NumPy and for XLA, and has both as its tiers. They run the same
source on the same mesh, so the choice changes no answer but for round-off. The steps of the other
methods are always compiled.
"""

import time
from collections.abc import Callable

import numpy as np

from optctl._errors import Status
from optctl._host.tiers import tiers_of
from optctl._methods.base import Loop, is_free_form
from optctl._methods.interior.method import InteriorPoint
from optctl._model.model import Model
from optctl._numerics.arrays import Array, epsilon, to_host
from optctl._numerics.compiling import compiled
from optctl._numerics.trees import Boxed
from optctl._solve import attempts
from optctl._solve.attempts import Engine, Inputs
from optctl._solve.run import Answer, run

_SECONDS_BETWEEN_PAUSES = 0.25
_FINE = 1e4  # machine epsilons of rounding, which no solve feels

Watch = Callable[[Loop], None]


def _staged(fn: Callable, level: int = 0) -> Callable:
    run = compiled(level=level)(fn)
    return lambda *args: to_host(run(*args))


_begin, _report = _staged(attempts.begin), _staged(attempts.report)
_advance = {level: _staged(attempts.advance, level) for level in (0, 1)}


def _paused(advance: Callable[..., Loop], watch: Watch | None) -> Callable[..., Loop]:
    """Pause the loop now and then, so that Ctrl-C and `watch` get their turn."""

    def in_strides(
        method: Boxed, model: Model, loop: Loop, tol: Array, max_steps: Array, _: Array
    ) -> Loop:
        stride = 1
        while loop.state.status == Status.RUNNING:
            began = time.perf_counter()
            try:
                loop = advance(method, model, loop, tol, max_steps, np.int32(loop.steps + stride))
                if watch:
                    watch(loop)
            except KeyboardInterrupt:
                # Only a search over a basis can be resumed from its iterate.
                if is_free_form(method.open()) or not loop.steps:
                    raise
                loop = loop._replace(state=loop.state._replace(status=np.int32(Status.INTERRUPTED)))
            pace = (time.perf_counter() - began) / stride
            stride = 1 if watch else int(np.clip(_SECONDS_BETWEEN_PAUSES / pace, 1, 8 * stride))
        return loop

    return in_strides


def _in_one_piece(inputs: Inputs, form: Boxed) -> Answer:
    rows, keeps_attempt = form.open()
    answer = run(inputs, rows)
    return answer if keeps_attempt else answer._replace(attempt=None)


@np.errstate(all="ignore")
def run_eagerly(
    inputs: Inputs,
    rows: int,
    compile: bool | None = None,
    watch: Watch | None = None,
    keeps_attempt: bool = False,
) -> Answer:
    method = inputs.method.open()
    if not isinstance(method, InteriorPoint):
        advance = _paused(_advance[0 if method.is_brief else 1], watch)
        return run(to_host(inputs), rows, Engine(_begin, advance, _report))
    if watch:
        return run(to_host(inputs), rows, Engine(advance=_paused(attempts.advance, watch)))
    tiers, arrays = tiers_of(_in_one_piece, inputs, Boxed.of((rows, keeps_attempt)))
    # Only NumPy gets back what a far origin rounds off.
    if (
        tiers.is_compiled(compile)
        and (answer := tiers.by_xla(arrays)).rounding <= _FINE * epsilon()
    ):
        return answer
    return tiers.by_numpy(lambda: run(to_host(inputs), rows), compile)
