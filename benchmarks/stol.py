"""What each basis gives up against a free-form control, on the STOL landing. It times nothing."""

import warnings

import optctl as oc
from benchmarks.common import header, row
from optctl.examples import stol

if __name__ == "__main__":
    warnings.simplefilter("ignore", oc.ConvergenceWarning)
    header("criterion", "InteriorPoint", "sine series, 8 terms", "4 tanh levels")
    for weights in (*stol.CRITERIA, {"noise": 1, "deviation": 0.2}):
        problem = stol.landing(weights)
        free = oc.solve(problem, tol=1e-4)
        found = [free] + [
            oc.solve(problem, oc.Optax(basis=basis), guess=free, tol=1e-3)
            for basis in (stol.SINES, stol.STEPS)
        ]
        cells = [
            f"{float(each.cost):.2f}"
            + (
                ""
                if each.success and oc.verify(problem, each, tol=1e-3).ok
                else f" ({oc.Status(int(each.status)).name})"
            )
            for each in found
        ]
        row(
            weights
            if isinstance(weights, str)
            else " + ".join(f"{w} {name}" for name, w in weights.items()),
            *cells,
        )
