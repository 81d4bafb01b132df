"""What runs the iterations of an eager solve.

The default method is written for NumPy and for XLA, and has both as its tiers. They run the same
source on the same mesh, so the choice changes no answer but for round-off. The steps of the other
methods are always compiled.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from optctl._engine import stacks
from optctl._engine.arrays import Array, epsilon, to_host
from optctl._engine.compiling import compiled
from optctl._engine.trees import Boxed
from optctl._errors import Status
from optctl._host.tiers import tiers_of
from optctl._methods.base import Loop, is_free_form
from optctl._methods.interior.method import InteriorPoint
from optctl._model.ensemble import EnsembleModel
from optctl._model.model import Model
from optctl._model.result import Result
from optctl._solve import attempts
from optctl._solve.attempts import Engine, Inputs
from optctl._solve.run import Answer, run, unfinished
from optctl._solve.watching.watch import Watch

_SECONDS_BETWEEN_PAUSES = 0.25
_MANY_MEMBERS = 256  # NumPy takes them one by one, and beyond these longer than XLA to compile
_FINE = 1e4  # machine epsilons of rounding, which no solve feels

Stated = Callable[[Result], Result]  # into the terms of the problem as it was stated


def _staged(fn: Callable, level: int = 0) -> Callable:
    run = compiled(level=level)(fn)
    return lambda *args: to_host(run(*args))


_begin, _report = _staged(attempts.begin), _staged(attempts.report)
_advance = {level: _staged(attempts.advance, level) for level in (0, 1)}


def _watched(engine: Engine, inputs: Inputs, watch: Watch | None, stated: Stated) -> Engine:
    """Compiled steps pause now and then, so that Ctrl-C and the watch get their turn."""
    pauses_always = engine.advance is attempts.advance or (watch and watch.sees_each_step)

    def iterate(model: Model, loop: Loop) -> Result:
        return stated(unfinished(inputs, model, loop, engine))

    def in_strides(
        method: Boxed, model: Model, loop: Loop, tol: Array, max_steps: Array, _: Array
    ) -> Loop:
        stride = 1
        while loop.state.status == Status.RUNNING:
            began, steps = time.perf_counter(), int(loop.steps)
            try:
                loop = engine.advance(method, model, loop, tol, max_steps, np.int32(steps + stride))
                if watch:
                    moves = int(loop.steps) - steps - int(loop.state.status != Status.RUNNING)
                    watch.see(loop, moves, partial(iterate, model, loop))
            except KeyboardInterrupt:
                # A search over a basis returns its iterate instead.
                if is_free_form(method.open()) or not loop.steps:
                    raise
                loop = loop._replace(state=loop.state._replace(status=np.int32(Status.INTERRUPTED)))
            if not pauses_always:
                pace = (time.perf_counter() - began) / stride
                stride = int(np.clip(_SECONDS_BETWEEN_PAUSES / pace, 1, 8 * stride))
        return loop

    return engine._replace(advance=in_strides)


def _in_one_piece(inputs: Inputs, form: Boxed) -> Answer:
    rows, keeps_attempt = form.open()
    answer = run(inputs, rows)
    return answer if keeps_attempt else answer._replace(attempt=None)


def compiles_at_once(model: Model, compile: bool | None) -> bool:
    """Whether it is an ensemble that XLA takes from the first call on."""
    if not isinstance(model, EnsembleModel) or compile is False:
        return False
    return bool(compile or model.roster.devices or model.members > _MANY_MEMBERS)


def _in_stacks(inputs: Inputs) -> Inputs:
    model = inputs.model
    if not isinstance(model, EnsembleModel):
        return inputs
    counts = stacks.runs(list(zip(model.phases, model.own_links, inputs.starts, strict=True)))
    starts = stacks.in_stacks(inputs.starts, counts)
    return inputs._replace(model=model.restacked(counts), starts=starts)


def _one_by_one(answer: Answer) -> Answer:
    if not (counts := answer.result.counts):
        return answer
    accuracies = stacks.one_by_one(answer.accuracies, counts)
    return answer._replace(result=answer.result.unstacked(), accuracies=accuracies)


@np.errstate(all="ignore")
def run_eagerly(
    inputs: Inputs,
    rows: int,
    compile: bool | None = None,
    watch: Watch | None = None,
    keeps_attempt: bool = False,
    stated: Stated = lambda result: result,
) -> Answer:
    method = inputs.method.open()
    by = lambda engine: run(to_host(inputs), rows, _watched(engine, inputs, watch, stated))
    by_numpy = partial(by, Engine(advance=attempts.advance))
    needs_pauses = watch is not None and watch.needs_pauses
    if isinstance(inputs.model, EnsembleModel):
        if needs_pauses or keeps_attempt:
            return by_numpy()
        compile = compiles_at_once(inputs.model, compile) or compile
    if not isinstance(method, InteriorPoint) or (compile and needs_pauses):
        return by(Engine(_begin, _advance[0 if method.is_brief else 1], _report))
    if needs_pauses:
        return by_numpy()
    tiers, arrays = tiers_of(_in_one_piece, _in_stacks(inputs), Boxed.of((rows, keeps_attempt)))
    # Only NumPy gets back what a far origin rounds off.
    if (
        tiers.is_compiled(compile)
        and (answer := tiers.by_xla(arrays)).rounding <= _FINE * epsilon()
    ):
        return _one_by_one(answer)
    return tiers.by_numpy(by_numpy, compile)
