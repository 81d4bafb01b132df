"""`python -m optctl sail` solves an example, checks the answer, and draws it."""

import argparse
import contextlib
import io
import shutil
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple, TextIO

import optctl as oc

_METHODS = {
    "interior": "InteriorPoint",
    "steepest": "SteepestDescent",
    "shooting": "Shooting",
    "quasilinearization": "Quasilinearization",
    "switching": "SwitchingTimes",
    "search": "DirectSearch",
    "optax": "Optax",
}
_SECONDS_BETWEEN_UPDATES = 0.1


class _Classic(NamedTuple):
    """One of the papers' problems, by the papers' method and to the digits that it gives soon."""

    example: str
    tol: float
    topic: str
    directions: str | None = None


_CLASSICS = {
    "sail": _Classic("sail_flyby", 1e-6, "the fewest days to the orbit of Mars, by solar sail"),
    "climb": _Classic("climb", 1e-3, "the fewest seconds for an interceptor to reach 65,600 ft"),
    "glider": _Classic(
        "glider", 1e-3, "the longest glide from orbit, in nautical miles", "quasi-newton"
    ),
}


class _OneLine(io.StringIO):
    """Shows the latest iteration in place, on a terminal."""

    def __init__(self, terminal: TextIO) -> None:
        super().__init__()
        self.terminal, self.shown_at = terminal, 0.0

    def show(self, text: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        print(f"\r{text:{width}.{width}}\r", end="", file=self.terminal, flush=True)

    def write(self, text: str) -> int:
        words, now = text.split(), time.monotonic()
        if len(words) > 2 and words[0].isdigit() and now > self.shown_at + _SECONDS_BETWEEN_UPDATES:
            self.show("  iteration {}: cost {}, violation {}".format(*words))
            self.shown_at = now
        return len(text)


def _solved(
    example: oc.examples.Example, method: str, classic: _Classic | None, options: argparse.Namespace
) -> oc.Solution:
    tol = classic.tol if classic else None
    settings = {"directions": classic.directions} if classic and method == "steepest" else {}
    in_place = sys.stdout.isatty() and not (options.verbose or options.quiet)
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            warnings.catch_warnings(action="ignore", category=oc.ConvergenceWarning)
        )
        if in_place:
            line = stack.enter_context(contextlib.redirect_stdout(_OneLine(sys.stdout)))
            line.show("  compiling")
            stack.callback(line.show, "")
        return oc.solve(
            example.problem,
            getattr(oc, _METHODS[method])(**settings),
            guess=example.guess,
            tol=tol if options.tol is None else options.tol,
            progress=in_place or options.verbose,
        )


def _figure(solution: oc.Solution, path: Path) -> str:
    try:
        import matplotlib

        matplotlib.use("agg")
        path.parent.mkdir(parents=True, exist_ok=True)
        solution.plot()[0].figure.savefig(path)
    except ImportError:
        return "none; install optctl with its 'plot' extra"
    except OSError as error:
        return f"not saved: {error}"
    return str(path)


def _run(name: str, options: argparse.Namespace) -> bool:
    classic = _CLASSICS.get(name)
    example = oc.examples.ALL[classic.example if classic else name]
    topic = classic.topic if classic else (example.build.__doc__ or "").partition("\n")[0]
    print(f"{name}: {topic}" if topic else name)
    print(f"  source    {example.source}", flush=True)
    method = options.method or ("steepest" if classic else "interior")
    solution = _solved(example, method, classic, options)
    known = "no optimum is known" if example.cost is None else f"known: {example.cost:.9g}"
    check = oc.verify(example.problem, solution)
    verdict = "yes" if check.ok else f"NO, with a violation of {check.violation:.1e}"
    status = oc.Status(int(solution.status)).name
    print(f"  answer    {float(solution.cost):.9g} ({known})")
    print(f"  status    {status} by {_METHODS[method]}, in {int(solution.iterations)} iterations")
    if not solution.success:
        print(f"  message   {solution.message}")
    print(f"  verified  {verdict}; integrated again, the cost differs by {check.cost_error:.0e}")
    print(f"  figure    {_figure(solution, options.figures / f'{name}.png')}", flush=True)
    return bool(solution.success)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m optctl", description=__doc__)
    names = sorted(_CLASSICS | oc.examples.ALL)
    parser.add_argument(
        "examples", nargs="+", choices=names, metavar="example", help=", ".join(names)
    )
    parser.add_argument(
        "--method", choices=_METHODS, help=f"interior, or for {', '.join(_CLASSICS)} steepest"
    )
    parser.add_argument("--tol", type=float)
    parser.add_argument("--figures", type=Path, default=Path("optctl-figures"), metavar="FOLDER")
    talk = parser.add_mutually_exclusive_group()
    talk.add_argument("-v", "--verbose", action="store_true", help="print every iteration")
    talk.add_argument("--quiet", action="store_true", help="show no iterations")
    options = parser.parse_args(arguments)
    try:
        solved = [_run(name, options) for name in options.examples]
    except oc.ProblemError as error:
        parser.error(str(error))
    return int(not all(solved))


if __name__ == "__main__":
    sys.exit(main())
