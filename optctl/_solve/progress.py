"""Live output. It is plain lines, which a terminal, a log and a notebook all show as they come."""

import numpy as np

from optctl._methods.base import Loop, Method


class Printer:
    """Prints the rows of the history that are new since its last call."""

    def __init__(self, method: Method, intervals: int) -> None:
        self.shown = 0
        print(f"{type(method).__name__} on {intervals} intervals")
        print(
            f"{'':5}{method.records[0]:>16}"
            + "".join(f"{name:>15}" for name in method.records[1:]),
            flush=True,
        )

    def __call__(self, loop: Loop) -> None:
        history, steps = np.asarray(loop.history), int(loop.steps)
        self.shown = min(self.shown, steps - 1)  # another start counts from zero
        for step in range(self.shown, min(steps, len(history))):
            cost, *rest = history[step]
            print(f"{step:5}{cost:16.9g}" + "".join(f"{value:15.3g}" for value in rest), flush=True)
        self.shown = steps


def show_bar(done: int, total: int) -> None:
    filled = 30 * done // total
    print(
        f"\r[{'#' * filled:30}] {done:,} of {total:,} members",
        end="\n" * (done == total),
        flush=True,
    )
