"""Live output, for a terminal, a log or a notebook."""

import sys
import time

import numpy as np

from optctl._methods.base import Loop, Method

_QUIET_SECONDS, _SECONDS_PER_LINE = 5.0, 0.25


class Printer:
    """Prints every row of the history, as plain lines."""

    def begin(self, method: Method, intervals: int) -> None:
        self.shown = 0
        print(f"{type(method).__name__} on {intervals} intervals")
        print(
            f"{'':5}{method.records[0]:>16}"
            + "".join(f"{name:>15}" for name in method.records[1:]),
            flush=True,
        )

    def show(self, loop: Loop, iterations: int) -> None:
        history, steps = np.asarray(loop.history), int(loop.steps)
        self.shown = min(self.shown, steps - 1)  # another start counts from zero
        for step in range(self.shown, min(steps, len(history))):
            cost, *rest = history[step]
            print(f"{step:5}{cost:16.9g}" + "".join(f"{value:15.3g}" for value in rest), flush=True)
        self.shown = steps

    def say(self, text: str) -> None:
        print(text, flush=True)

    def close(self) -> None:
        pass


def _has_a_reader() -> bool:
    """In a log, a line that is written over would be kept many times."""
    stream = sys.stderr
    return stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipyk"))


class LiveLine:
    """One line that a long solve keeps up to date, and wipes at its end."""

    def __init__(self) -> None:
        self.began, self.width = time.perf_counter(), 0
        self.due = self.began + _QUIET_SECONDS

    def begin(self, method: Method, intervals: int) -> None:
        self.intervals = intervals

    def show(self, loop: Loop, iterations: int) -> None:
        if (now := time.perf_counter()) >= self.due and _has_a_reader():
            self.due = now + _SECONDS_PER_LINE
            cost, violation = loop.history[min(int(loop.steps), len(loop.history)) - 1, :2]
            self._write(
                f"{now - self.began:.0f} s, {iterations} iterations, {self.intervals} intervals, "
                f"cost {cost:.7g}, violation {violation:.0e}"
            )

    def say(self, text: str) -> None:
        pass

    def close(self) -> None:
        if self.width:
            self._write("", "\r")

    def _write(self, text: str, end: str = "") -> None:
        print(f"\r{text:{max(self.width, 1)}}", end=end, file=sys.stderr, flush=True)
        self.width = len(text)


def show_bar(done: int, total: int) -> None:
    filled = 30 * done // total
    print(
        f"\r[{'#' * filled:30}] {done:,} of {total:,} members",
        end="\n" * (done == total),
        flush=True,
    )
