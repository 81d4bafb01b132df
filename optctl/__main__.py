"""`python -m optctl sail` solves an example and prints the iterations and the answer."""

import argparse
import sys
import warnings

import optctl as oc

_METHODS = {
    "interior": oc.InteriorPoint,
    "steepest": oc.SteepestDescent,
    "shooting": oc.Shooting,
    "quasilinearization": oc.Quasilinearization,
    "switching": oc.SwitchingTimes,
    "search": oc.DirectSearch,
    "optax": oc.Optax,
}
# The papers' flights, by the papers' method and to the digits that it gives in good time.
_FLIGHTS = {"sail": ("sail_flyby", 1e-6), "climb": ("climb", 1e-3), "glider": ("glider", 1e-3)}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m optctl", description=__doc__)
    names = sorted(_FLIGHTS | oc.examples.ALL)
    parser.add_argument(
        "examples", nargs="+", choices=names, metavar="example", help=", ".join(names)
    )
    parser.add_argument(
        "--method", choices=_METHODS, help=f"interior, or for {', '.join(_FLIGHTS)} steepest"
    )
    parser.add_argument("--tol", type=float)
    parser.add_argument("--quiet", action="store_true", help="leave out the iterations")
    options, failed = parser.parse_args(arguments), False
    for given in options.examples:
        name, tol = _FLIGHTS.get(given, (given, None))
        example = oc.examples.ALL[name]
        method = _METHODS[options.method or ("steepest" if given in _FLIGHTS else "interior")]()
        print(f"{name}: {example.source}")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", oc.ConvergenceWarning)
                tol = tol if options.tol is None else options.tol
                solution = oc.solve(
                    example.problem,
                    method,
                    guess=example.guess,
                    tol=tol,
                    progress=not options.quiet,
                )
        except oc.ProblemError as error:
            parser.error(str(error))
        print(solution)
        if example.cost is not None:
            print(f"  known cost   {example.cost:.9g}")
        failed |= not solution.success
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
