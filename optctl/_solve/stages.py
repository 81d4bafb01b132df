"""An eager solve stage by stage, so that it starts sooner and can be watched and interrupted."""

import time
from collections.abc import Callable

import jax
import numpy as np

from optctl._errors import Status
from optctl._methods.base import Loop
from optctl._solve.run import Job, Result, advance, begin, finish

_SECONDS_BETWEEN_PAUSES = 0.25


def run_in_stages(job: Job, rows: int, watch: Callable[[Loop], None] | None = None) -> Result:
    """The loop is paused now and then, so that Ctrl-C and `watch` get their turn."""
    progress, method = begin(job, rows), job.method.open()
    stride, done = 1 if watch else max(1, int(1e7 / (job.work * method.effort))), 0
    while int(progress.run.state.status) == Status.RUNNING:
        began, done = time.perf_counter(), done + stride
        try:
            run = advance(job.method, progress, job.tol, job.max_steps, np.int32(done))
            progress = progress._replace(run=jax.block_until_ready(run))
            if watch:
                watch(run)
        except KeyboardInterrupt:
            if not method.resumable or not progress.run.steps:
                raise
            state = progress.run.state._replace(status=np.int32(Status.INTERRUPTED))
            progress = progress._replace(run=progress.run._replace(state=state))
        pace = (time.perf_counter() - began) / stride
        stride = int(np.clip(_SECONDS_BETWEEN_PAUSES / pace, 1, 8 * stride))
    return finish(job.method, progress, job.tol)
