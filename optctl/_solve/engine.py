"""What runs the iterations of an eager solve: NumPy at first, and XLA once that pays.

Compiling the default method takes seconds, and NumPy needs a few milliseconds an iteration. So a
ledger counts the work that NumPy has done for each model and size, and compiles when that nears
the cost of compiling. Both run the same source on the same mesh, so the choice changes no answer
but for round-off.
"""

import functools
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import jax
import numpy as np

from optctl._errors import Status
from optctl._methods.base import Loop, is_free_form
from optctl._methods.interior.method import InteriorPoint
from optctl._model.model import Model
from optctl._numerics.arrays import Array, epsilon, to_host
from optctl._numerics.compiling import KEPT_SOLVERS, compiled
from optctl._numerics.trees import Boxed
from optctl._scaling.linked import scales_by_phase
from optctl._solve import attempts
from optctl._solve.attempts import Engine, Inputs
from optctl._solve.run import Answer, finish, run

# The unit of work is about a millisecond of NumPy's time beyond XLA's.
_WORK_PER_ITERATION, _WORK_PER_INTERVAL, _WORK_PER_ENTRY = 3.0, 0.06, 4e-4
_ITERATIONS_BESIDE = 4  # what scaling and the error estimate are worth
_WORK_OF_COMPILING = 1400.0  # on the low side, since the compiled stages have work on the host too
_LIKELY_ITERATIONS = 6  # a solve so large that these outweigh compiling is compiled at once
_SECONDS_BETWEEN_PAUSES = 0.25
_FINE = 1e4  # machine epsilons of rounding, which no solve feels

Watch = Callable[[Loop], None]


@dataclass
class Account:
    """The work that NumPy has done for one model, on meshes of one size."""

    entries: int  # of the derivatives at a point
    work: float = 0.0

    def _work(self, iterations: int, intervals: int) -> float:
        per_interval = _WORK_PER_INTERVAL + _WORK_PER_ENTRY * self.entries
        return (iterations + _ITERATIONS_BESIDE) * (_WORK_PER_ITERATION + intervals * per_interval)

    def charge(self, answer: Answer) -> None:
        work = self._work(
            int(answer.result.iterations), sum(len(each.shares) for each in answer.accuracies)
        )
        self.work += work * int(answer.retries.tried.sum())

    def is_due(self) -> bool:
        return self.work >= _WORK_OF_COMPILING

    def is_too_large(self, intervals: int) -> bool:
        return self._work(_LIKELY_ITERATIONS, intervals) >= _WORK_OF_COMPILING


@functools.lru_cache(KEPT_SOLVERS)
def _ledger(signature: Hashable, entries: int) -> Account:
    return Account(entries)


def _account_of(inputs: Inputs) -> Account:
    leaves, structure = jax.tree.flatten((inputs.model, inputs.starts))
    signature, spec = (structure, tuple(leaf.shape for leaf in leaves)), inputs.model.spec
    return _ledger(signature, spec.variables * spec.columns)


def _staged(fn: Callable, level: int = 0) -> Callable:
    run = compiled(level=level)(fn)
    return lambda *args: to_host(run(*args))


def _staged_unless_far(fn: Callable, level: int = 0) -> Callable:
    """Only under NumPy does the default method get back what a far origin rounds off."""
    staged = _staged(fn, level)

    def either(method: Boxed, model: Model, *rest: object) -> object:
        is_far = any(phase.rounding > _FINE * epsilon() for phase in model.phases)
        by_numpy = is_far and isinstance(method.open(), InteriorPoint)
        return (fn if by_numpy else staged)(method, model, *rest)

    return either


# Compiled apart, the stages leave out restoration and the other starts until a solve needs them.
_scale, _begin = _staged(scales_by_phase), _staged(attempts.begin)
_report, _finish = _staged(attempts.report), _staged_unless_far(finish)
_advance = {level: _staged_unless_far(attempts.advance, level) for level in (0, 1)}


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


def run_eagerly(inputs: Inputs, rows: int, recurs: bool, watch: Watch | None = None) -> Answer:
    """`recurs` says whether a repeat of the solve would meet these shapes again."""
    inputs, method = to_host(inputs), inputs.method.open()
    advance = _paused(_advance[0 if method.is_brief else 1], watch)
    with np.errstate(all="ignore"):
        if not isinstance(method, InteriorPoint):
            return run(inputs, rows, Engine(begin=_begin, advance=advance, report=_report))
        spec = inputs.model.spec
        account = _account_of(inputs) if recurs else Account(spec.variables * spec.columns)
        if recurs and account.is_due():
            return run(inputs, rows, Engine(_scale, _begin, advance, _report), _finish)
        if not account.is_too_large(inputs.intervals):
            advance = _paused(attempts.advance, watch) if watch else attempts.advance
        answer = run(inputs, rows, Engine(advance=advance))
        account.charge(answer)
        return answer
