"""The wait for the first result of each kind of call, in a new process with no cache.

Each is given in first eager solves of the same problem. The import of optctl does not count.
"""

import sys

import numpy as np

from benchmarks.common import header, in_new_process, row

NAMES = "brachistochrone", "cart_pole", "goddard"
CODE = """
import warnings, jax
warnings.simplefilter("ignore")
example, start = oc.examples.ALL[{name!r}], time.perf_counter()
problem, guess = example.problem, example.guess
(state, first), *_ = problem.initial.items()
shifts = np.linspace(0, 1e-3, 8)
moved = lambda shift: problem.replace(initial={{state: first + shift}})
solve = lambda shift=0.0, *more, **options: oc.solve(moved(shift), *more, guess=guess, **options)

batch = lambda: oc.solve_batch(problem, initial={{state: first + shifts}}, guess=guess)

def ticks():
    controller = oc.RecedingHorizon(problem, intervals=20, shrink=True)
    plan = controller.start(guess)
    for t in float(plan.tf) * np.array([0.01, 0.02, 0.03]):
        plan = controller.step(plan, t, plan.x(t))
    return plan.cost

def after_a_solve(check):
    global start
    solution, start = solve(), time.perf_counter()
    return check(problem, solution).cost

assert np.isfinite({call}).all()
print(time.perf_counter() - start)
"""
CALLS = {
    "`solve`": "solve().cost",
    "`grad` of the cost": "jax.grad(lambda s: solve(s).cost)(0.0)",
    "`grad` of the path": "jax.grad(lambda s: solve(s).x(0.1)[state])(0.0)",
    "`solve_batch` of 8": "batch().cost",
    "`grad` of a `vmap` of 8": "jax.grad(lambda s: jax.vmap(solve)(s + shifts).cost.sum())(0.0)",
    "MPC, `start` and three ticks": "ticks()",
    "`verify`": "after_a_solve(oc.verify)",
    "`simulate`": "after_a_solve(oc.simulate)",
    "`SteepestDescent`, 10 steps": "solve(0.0, oc.SteepestDescent(), max_steps=10).cost",
    "`Shooting`": "solve(0.0, oc.Shooting(), max_steps=10).cost",
    "a solve under `jit`": "jax.jit(lambda s: solve(s, intervals=25).cost)(0.0)",
}

if __name__ == "__main__":
    wait = lambda call: np.ravel([in_new_process(CODE.format(name=n, call=call)) for n in NAMES])
    unit = np.minimum(*(wait(CALLS["`solve`"]) for _ in range(2)))
    header("call", *(f"{name}, s" for name in NAMES), "in first solves, median")
    for label, call in CALLS.items():
        if any(word in label for word in sys.argv[1:] or [""]):
            seconds = unit if label == "`solve`" else wait(call)
            row(label, *seconds, np.median(seconds / unit))
