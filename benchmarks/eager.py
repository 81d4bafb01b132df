"""Many eager solves with new numbers, beside compiling the solver first.

Each side runs in a new process, and solves one example again and again with its rates scaled by a
new parameter. The ratio is of the total time so far, and the table gives its largest value.
"""

import sys

import numpy as np

from benchmarks.common import header, in_new_process, row

SOLVES = 150
CODE = """
from optctl._solve import engine
if {compiles_first}:
    engine._WORK_OF_COMPILING = 0
example = oc.examples.ALL[{name!r}]
stated = example.problem
parts = "initial controls tf final t0 bounds running_cost terminal_cost maximize constraints"
problem = oc.Problem(
    lambda t, x, u, p: {{k: p["gain"] * v for k, v in stated.dynamics(t, x, u, p).items()}},
    params=stated.params | dict(gain=1.0),
    **{{part: getattr(stated, part) for part in parts.split()}},
)
for gain in np.linspace(1, 1.01, {solves}):
    start = time.perf_counter()
    changed = problem.replace(params=dict(gain=gain))
    float(oc.solve(changed, guess=example.guess, throw=True).cost)
    print(time.perf_counter() - start)
"""

if __name__ == "__main__":
    header("case", "largest ratio", "after solves", "ratio at the end", "last solve, ms")
    for name in sys.argv[1:] or ("singular_arc", "brachistochrone", "cart_pole", "shuttle"):
        own, compiled = (
            in_new_process(CODE.format(name=name, compiles_first=first, solves=SOLVES))
            for first in (False, True)
        )
        ratios = np.cumsum(own) / np.cumsum(compiled)
        row(name, ratios.max(), ratios.argmax() + 1, ratios[-1], 1e3 * np.median(own[-10:]))
